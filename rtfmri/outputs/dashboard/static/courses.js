// The figures and plots that tell whether a run is good.

import { $, DIM, fill, INK, key, make, minus, setText } from "./dom.js";
import { conditionColour, plot } from "./plot.js";

const SHIFTS = ["right", "forward", "up"];
const TURNS = ["pitch", "roll", "yaw"];
const LEAST_TSNR = 20;
const DVARS_RISE = 1.5;

const points = (messages, value) => messages.map((message) => [message.index, value(message)]);
const heldFor = ({ reason }) => `held: ${reason.replace("_", " ")}`;

export function showCourses(run) {
  showTiles(run);
  const conditions = run.start?.conditions ?? [];
  fill($("conditions"), conditions, () => [
    ...conditions.map((name, n) => key(`${conditionColour(run, name)}66`, conditions.length > 1 ? `${n + 1} ${name}` : name)),
    conditions.length ? make("span", {}, "as cued: BOLD follows about 5 s later") : "",
  ]);
  const plots = [...resultPlots(run), ...qualityPlots(run)];
  plots.at(-1).axis = true;
  plots[0].numbered = conditions.length > 1;
  fill($("plots"), plots.map(({ id, tall }) => [id, tall]), (all) =>
    all.map(([id, tall]) => make("figure", { id: `plot-${id}`, className: tall ? "tall" : "" })),
  );
  plots.forEach((each, n) => plot($("plots").children[n], run, each));
}

function showTiles(run) {
  const usable = run.volumes.filter((volume) => volume.usable);
  const [newest, last] = [run.volumes.at(-1), usable.at(-1)];
  const typical = usable.slice(-60).map((volume) => volume.dvars).sort((a, b) => a - b);
  const graded = (id, text, grade) => {
    setText($(id).children[1], text ?? "\u2013");
    $(id).className = grade ?? "";
  };
  const tile = (id, text, isPoor) => graded(id, text, isPoor ? "poor" : "");
  const { censored, still, causes, grade } = run.board?.censoring ?? {};
  graded("censored", censored, grade);
  graded("still", still, grade);
  setText($("censored-causes"), causes ?? "");
  setText($("task-motion"), run.alerted("motion_follows_task") ? "\u25b2 Motion follows the task" : "");
  tile("fd", last?.fd.toFixed(2), last?.fd > run.board?.fd_alert_mm);
  tile("tsnr", last?.tsnr?.toFixed(0), (last?.tsnr ?? Infinity) < LEAST_TSNR);
  tile("dvars", last?.dvars.toFixed(0), last?.dvars > DVARS_RISE * typical[typical.length >> 1]);
  tile("latency", newest?.latency_ms.toFixed(0), newest?.stale);
}

function* resultPlots(run) {
  for (const [n, signal] of (run.start?.signals ?? []).entries()) {
    const messages = run.feedbackOf(signal.name);
    const newest = messages.at(-1);
    const held = newest?.held ? `, ${heldFor(newest)}` : "";
    const value = newest ? `${minus(newest.value.toFixed(2))} ${signal.unit}, level ${newest.level.toFixed(2)}${held}` : "";
    yield {
      id: `feedback-${n}`,
      tall: true,
      title: signal.name,
      note: newest && run.isOld(newest) ? `no value since volume ${newest.index}` : value,
      lines: [{ points: points(messages, (message) => message.value), colour: INK }],
      span: signal.range,
      marks: messages.filter(({ reason }) => reason === "motion" || reason === "unusable").map(({ index }) => index),
    };
  }
  if (run.start?.classes.length) {
    const newest = run.classifications.at(-1);
    const answers = run.classifications.filter(({ held }) => !held);
    // An unusable volume has no classification at all.
    const isLeftOut = run.volumes.at(-1)?.usable === false;
    const held = isLeftOut ? heldFor({ reason: "unusable" }) : newest?.held && heldFor(newest);
    yield {
      id: "classes",
      tall: true,
      title: held ? `Class probability, ${held}` : "Class probability",
      marks: [...run.classifications.filter(({ held }) => held), ...run.volumes.filter(({ usable }) => !usable)].map(({ index }) => index),
      span: [0, 1],
      lines: run.start.classes.map((name) => ({
        name,
        colour: classColour(run, name),
        points: points(answers, (message) => message.probabilities[name]),
      })),
    };
  }
}

function classColour(run, name) {
  if (run.start.conditions.includes(name)) return conditionColour(run, name);
  return name === "rest" ? DIM : undefined;
}

function qualityPlots(run) {
  const usable = run.volumes.filter((volume) => volume.usable);
  const marks = run.volumes.filter((volume) => volume.censored).map(({ index }) => index);
  const one = (messages, field) => [{ points: points(messages, (message) => message[field]), colour: INK }];
  const three = (names, first, scale) =>
    names.map((name, n) => ({ name, points: points(usable, ({ motion }) => scale * motion[first + n]) }));
  const { fd_alert_mm: alert, censor_fd_mm: censor } = run.board ?? {};
  const limits = [alert !== censor && `alert at ${alert}`, censor && `censored above ${censor}`].filter(Boolean);
  const rules = [alert, censor].filter(Boolean);
  return [
    { id: "translation", title: "Translation, mm", lines: three(SHIFTS, 0, 1), span: [-0.2, 0.2] },
    { id: "rotation", title: "Rotation, degrees", lines: three(TURNS, 3, 180 / Math.PI), span: [-0.2, 0.2] },
    { id: "fd", title: "Framewise displacement, mm", lines: one(usable, "fd"), span: [0], rules, marks, note: limits.join(", ") },
    { id: "dvars", title: "DVARS", lines: one(usable.slice(1), "dvars"), span: [0], marks },
    { id: "latency", title: "Latency, ms", lines: one(run.volumes, "latency_ms"), span: [0], note: "by volume" },
  ];
}
