// The figures and plots that tell whether a run is good.

import { $, DIM, fill, INK, key, make, minus, setText } from "./dom.js";
import { conditionColour, plot } from "./plot.js";

const SHIFTS = ["right", "forward", "up"];
const TURNS = ["pitch", "roll", "yaw"];
const LEAST_USABLE = 0.9;
const LEAST_TSNR = 20;
const DVARS_RISE = 1.5;

const points = (messages, value) => messages.map((message) => [message.index, value(message)]);

export function showCourses(run) {
  showTiles(run);
  const conditions = run.start?.conditions ?? [];
  fill($("conditions"), conditions, () =>
    conditions.map((name, n) => key(`${conditionColour(run, name)}66`, conditions.length > 1 ? `${n + 1} ${name}` : name)),
  );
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
  const expected = run.index + 1 - (run.start?.skip ?? 0);
  const typical = usable.slice(-60).map((volume) => volume.dvars).sort((a, b) => a - b);
  const tile = (id, text, bad) => {
    setText($(id).lastChild, text ?? "\u2013");
    $(id).className = bad ? "bad" : "";
  };
  tile("usable", newest && `${usable.length}/${expected}`, newest && usable.length < LEAST_USABLE * expected);
  tile("fd", last?.fd.toFixed(2), last?.fd > run.board?.fd_alert_mm);
  tile("tsnr", last?.tsnr?.toFixed(0), (last?.tsnr ?? Infinity) < LEAST_TSNR);
  tile("dvars", last?.dvars.toFixed(0), last?.dvars > DVARS_RISE * typical[typical.length >> 1]);
  tile("latency", newest?.latency_ms.toFixed(0), newest?.stale);
}

function* resultPlots(run) {
  for (const [n, signal] of (run.start?.signals ?? []).entries()) {
    const messages = run.feedbackOf(signal.name);
    const newest = messages.at(-1);
    const held = newest?.held ? `, held: ${newest.reason.replace("_", " ")}` : "";
    yield {
      id: `feedback-${n}`,
      tall: true,
      title: signal.name,
      note: newest ? `${minus(newest.value.toFixed(2))} ${signal.unit}, level ${newest.level.toFixed(2)}${held}` : "",
      lines: [{ points: points(messages, (message) => message.value), colour: INK }],
      span: signal.range,
      marks: messages.filter(({ reason }) => reason === "motion" || reason === "unusable").map(({ index }) => index),
    };
  }
  if (run.start?.classes.length) {
    yield {
      id: "classes",
      tall: true,
      title: "Class probability",
      span: [0, 1],
      lines: run.start.classes.map((name) => ({
        name,
        colour: classColour(run, name),
        points: points(run.classifications, (message) => message.probabilities[name]),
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
  const marks = run.volumes.filter((volume) => !volume.usable).map(({ index }) => index);
  const one = (messages, field) => [{ points: points(messages, (message) => message[field]), colour: INK }];
  const three = (names, first, scale) =>
    names.map((name, n) => ({ name, points: points(usable, ({ motion }) => scale * motion[first + n]) }));
  const { fd_alert_mm: alert, censor_fd_mm: censor } = run.board ?? {};
  const limits = [alert && `alert at ${alert}`, censor && `censored above ${censor}`].filter(Boolean);
  const rules = [alert, censor].filter(Boolean);
  return [
    { id: "translation", title: "Translation, mm", lines: three(SHIFTS, 0, 1), span: [-0.2, 0.2] },
    { id: "rotation", title: "Rotation, degrees", lines: three(TURNS, 3, 180 / Math.PI), span: [-0.2, 0.2] },
    { id: "fd", title: "Framewise displacement, mm", lines: one(usable, "fd"), span: [0], rules, marks, note: limits.join(", ") },
    { id: "dvars", title: "DVARS", lines: one(usable.slice(1), "dvars"), span: [0], marks },
    { id: "latency", title: "Latency, ms", lines: one(run.volumes, "latency_ms"), span: [0], note: "by volume" },
  ];
}
