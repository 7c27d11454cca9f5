// The banner, which stays until it is dismissed, and the log.

import { $, fill, make, remembered, setText } from "./dom.js";

const LOGGED = 200;
const WORDS = { error: "\u2715 Error", warning: "\u25b2 Warning" };
/** For each code, the time of the newest alert that was dismissed. */
const dismissed = remembered("dismissed", {});

export function showNotices(run) {
  const waiting = run.notices.filter(({ level, code, time }) => level in WORDS && time > (dismissed[code] ?? 0));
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
    dismissed[worst.code] = waiting.findLast(({ code }) => code === worst.code).time;
    showNotices(run);
  };
  fill($("log"), [run.epoch, run.notices.length], () => run.notices.slice(-LOGGED).reverse().map((notice) => entry(run, notice)));
}

/** A notice from an earlier run says so. */
const wording = (run, notice) => (notice.run && notice.run !== run.start?.run ? `${notice.run}: ${notice.text}` : notice.text);

function entry(run, notice) {
  const { time, level } = notice;
  const clock = make("time", {}, new Date(1000 * time).toLocaleTimeString([], { hour12: false }));
  return make("li", { className: level ?? "" }, clock, level in WORDS ? make("b", {}, `${WORDS[level]} `) : "", wording(run, notice));
}
