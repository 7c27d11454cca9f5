// Asking the server, and what its messages say about the newest run.

const POLL_MS = 250;
const ANALYSIS_MS = 80;
const PATIENCE_MS = 4000;
const HEAD_ALERTS = ["preprocessing_failed", "model_mismatch"];

/** Return the response, or null if there is nothing yet. Throws if the server is not there. */
async function ask(path, query = {}, options = {}) {
  const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const search = new URLSearchParams(Object.entries(query).map(([key, value]) => [key, text(value)]));
  const response = await fetch(`/api/${path}?${search}`, options);
  if (!response.ok) throw new Error(await response.text());
  return response.status === 204 ? null : response;
}

export const getJson = async (path, query) => (await ask(path, query))?.json() ?? null;
export const getBytes = async (path, query) => (await ask(path, query))?.arrayBuffer() ?? null;

export async function order(fields) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(fields) };
  try {
    return await (await ask("order", {}, options)).json();
  } catch {
    return { ok: false, text: "The server did not answer." };
  }
}

/** Return a function that runs `work` for a new key only, one call at a time, the newest last. */
export function whenChanged(work) {
  let done, wanted, busy = false;
  return async (...key) => {
    wanted = key;
    if (busy) return;
    busy = true;
    try {
      while (done !== JSON.stringify(wanted)) {
        const now = wanted;
        await work(...now);
        done = JSON.stringify(now);
      }
    } catch (error) {
      if (!(error instanceof TypeError && /fetch|load failed/i.test(error.message))) throw error;
    } finally {
      busy = false;
    }
  };
}

export class Run {
  epoch = "";
  count = 0;
  start = null;
  end = null;
  volumes = [];
  classifications = [];
  feedback = new Map();
  /** The log's entries, in which the server has merged repeated alerts. */
  notices = [];
  /** All of the server's answer but the messages and notices. */
  board = null;
  /** Why the server cannot be reached, if it cannot. */
  lost = null;
  /** When `board` was asked for. A busy page may read the answer much later. */
  askedAt = 0;

  take({ messages, notices, ...board }, askedAt) {
    if (board.epoch !== this.epoch) Object.assign(this, new Run(), { epoch: board.epoch });
    this.board = board;
    this.notices = notices ?? this.notices;
    this.lost = null;
    this.askedAt = askedAt;
    this.count += messages.length;
    for (const message of messages) {
      if (message.type === "run_start") this.start = message;
      else if (message.type === "run_end") this.end = message;
      else if (message.type === "volume") this.volumes.push(message);
      else if (message.type === "classification") this.classifications.push(message);
      else if (message.type === "feedback") this.feedbackOf(message.name).push(message);
    }
  }

  feedbackOf(name) {
    if (!this.feedback.has(name)) this.feedback.set(name, []);
    return this.feedback.get(name);
  }

  /** Whether a result is behind the volumes, as when its analysis has been switched off. */
  isOld(result) {
    // The newest volume's results may still be on their way.
    return result.index < (this.volumes.findLast(({ usable, index }) => usable && index < this.index)?.index ?? -1);
  }

  /** The log's entry for an alert of this run, if there has been one. */
  alerted(code) {
    return this.start && this.notices.find((notice) => notice.code === code && notice.run === (this.start.run ?? null));
  }

  /** Whether an alert said that the head is not found, and it has been since. */
  isTakenBack({ code, run, time }) {
    return HEAD_ALERTS.includes(code) && this.notices.some((later) => later.code === "head_found" && later.run === run && later.time >= time);
  }

  get index() {
    return this.volumes.at(-1)?.index ?? -1;
  }

  /** Seconds since the newest volume, or since the last skipped one was due. */
  get silence() {
    const skipped = (this.start.tr ?? 2) * this.start.skip;
    return this.board.now - (this.volumes.at(-1)?.time ?? this.start.time + skipped);
  }

  /** Milliseconds until the next volume is due. The browser may be sharing the server's CPU. */
  get dueInMs() {
    if (!["running", "late"].includes(this.state) || !this.start.tr || this.#isOverdue) return Infinity;
    return 1000 * (this.start.tr - this.silence) - (performance.now() - this.askedAt);
  }

  get #isOverdue() {
    return this.silence > 2 * (this.start.tr ?? 2) + 0.5;
  }

  get state() {
    if (this.lost) return "lost";
    if (!this.board) return "starting";
    if (!this.board.schedule.next && (!this.start || this.end)) return "starting";
    if (!this.start) return "waiting";
    if (this.end) return "ended";
    const failure = this.alerted("preprocessing_failed");
    if (failure && !this.isTakenBack(failure)) return "recording";
    return this.#isOverdue || this.volumes.at(-1)?.stale ? "late" : "running";
  }

  get condition() {
    const time = (this.index + 0.5) * this.start.tr;
    const current = this.start.events.filter((e) => time >= e.onset_s && time < e.onset_s + e.duration_s);
    return current.at(-1)?.condition ?? "rest";
  }
}

/** Keep `run` up to date for ever. `maps` returns the [contrast, window] pairs that are shown. */
export async function follow(run, page, maps, show) {
  for (;;) {
    let state = null;
    const askedAt = performance.now();
    try {
      const query = { page, epoch: run.epoch, since: run.count, maps: maps() };
      state = await (await ask("state", query, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
    } catch (error) {
      run.lost = error.name === "Error" ? error.message : "The server cannot be reached.";
    }
    if (state) run.take(state, askedAt);
    if (state?.more) continue;
    try {
      show();
    } catch (error) {
      reportError(error); // The next answer may be shown all the same.
    }
    // Ask just after a volume has been analysed, and not while it is.
    const due = run.dueInMs;
    const pause = due > 0 && due < POLL_MS + ANALYSIS_MS ? due + ANALYSIS_MS : POLL_MS;
    await new Promise((resolve) => setTimeout(resolve, run.lost ? 4 * POLL_MS : pause));
  }
}
