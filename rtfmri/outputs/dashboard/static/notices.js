// The banner, which stays until it is dismissed, and the log.

import { $, fill, make, remembered, setText } from "./dom.js";

const BANNER_LINES = 3;
const WORDS = { error: "\u2715 Error", warning: "\u25b2 Warning" };
/** For each code, the time of the newest alert that was dismissed. */
const dismissed = remembered("dismissed", {});
/** The entries whose every alert is listed. They stay so when the log is drawn again. */
const unfolded = new Set();

export function showNotices(run) {
  // An alert that merely repeats must not take the banner from one that says something new.
  const waiting = run.notices
    .filter(({ level, code, time }) => level in WORDS && time > (dismissed[code] ?? 0))
    .filter((notice) => !run.isTakenBack(notice))
    .sort((a, b) => a.news_time - b.news_time);
  const current = waiting.filter(({ time }) => time >= (run.start?.time ?? 0));
  const grave = current.findLast(({ level }) => level === "error");
  const worst = grave ?? current.at(-1) ?? waiting.findLast(({ level }) => level === "error") ?? waiting.at(-1);
  const more = waiting.length > 1 ? ` (and ${waiting.length - 1} more)` : "";
  let [level, kind, text] = worst ? [worst.level, WORDS[worst.level] + more, wording(run, worst)] : ["none", "", "No new alerts."];
  if (run.state === "late" && !grave) {
    [level, kind] = ["warning", "\u25b2 Late"];
    text = run.volumes.at(-1)?.stale && run.silence < 1
      ? "The results are more than a TR behind the scanner."
      : `No volume has come for ${Math.max(run.silence, 0).toFixed(0)} s.`;
  }
  if (run.lost) {
    [level, kind] = run.end ? ["warning", "\u25b2 Server gone"] : ["error", "\u2715 Connection lost"];
    text = `${run.lost} What is shown is old. This page keeps trying.`;
  }
  $("banner").dataset.level = level;
  setText($("banner-kind"), kind);
  setText($("banner-text"), text);
  $("dismiss").hidden = !worst || text !== wording(run, worst);
  $("dismiss").onclick = () => {
    dismissed[worst.code] = Math.max(...waiting.filter(({ code }) => code === worst.code).map(({ time }) => time));
    showNotices(run);
  };
  const isPinned = (notice) => notice.level === "error" && notice.time >= (run.start?.time ?? 0) && !run.isTakenBack(notice);
  fill($("log"), [run.epoch, run.notices.map(({ id, count }) => [id, count])], () =>
    run.notices.toReversed().sort((a, b) => isPinned(b) - isPinned(a)).map((notice) => entry(run, notice)),
  );
}

/** A notice from an earlier run says so. */
const origin = (run, notice) => (notice.run && notice.run !== run.start?.run ? `${notice.run}: ` : "");

function wording(run, notice) {
  const more = notice.lines.length > BANNER_LINES ? " The log has more." : "";
  return origin(run, notice) + notice.lines.slice(-BANNER_LINES).join(" ") + more;
}

function entry(run, notice) {
  const { id, time, level, lines, count, texts } = notice;
  const clock = make("time", {}, new Date(1000 * time).toLocaleTimeString([], { hour12: false }));
  const word = level in WORDS ? make("b", {}, `${WORDS[level]} `) : "";
  const paragraphs = (all) => all.map((text) => make("p", {}, text));
  const item = make("li", { className: level ?? "" }, clock, word, origin(run, notice), lines[0], ...paragraphs(lines.slice(1)));
  if (texts.length) {
    const summary = make("summary", {}, texts.length < count ? `The last ${texts.length} of ${count}` : `All ${count}`);
    summary.onclick = () => unfolded.delete(id) || unfolded.add(id);
    item.append(make("details", { open: unfolded.has(id) }, summary, ...paragraphs(texts)));
  }
  return item;
}
