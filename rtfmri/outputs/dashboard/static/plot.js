// A time course over the condition blocks.

import { COLOURS, DIM, fill, key, make, minus, pen } from "./dom.js";

const DASHES = { solid: [], dashed: [5, 3], dotted: [1.5, 3] };

export const conditionColour = (run, name) => COLOURS[run.start.conditions.indexOf(name) % COLOURS.length];

/** Return how many volumes the axis holds: the run's, or enough for its events and volumes so far. */
export function axisLength(run) {
  const { volumes, events, tr } = run.start ?? {};
  if (volumes) return volumes;
  const end = (events ?? []).reduce((last, event) => Math.max(last, event.onset_s + event.duration_s), 0);
  return Math.max(tr ? Math.ceil(end / tr) : 0, 50 * Math.ceil((run.index + 2) / 50));
}

/**
 * Draw into a figure. A line has `points` as [index, value], and perhaps a `name` and `colour`.
 * The axis takes in `span` and the `rules`. `marks` are volumes to point out.
 * `numbered` blocks can be told apart without their colours.
 */
export function plot(figure, run, { title, lines, span = [], rules = [], marks = [], note = "", axis = false, numbered = false }) {
  if (!figure.firstChild) figure.append(make("figcaption", { className: "keys" }), make("canvas"));
  const colours = lines.map((line, n) => line.colour ?? COLOURS[n % COLOURS.length]);
  const styles = lines.map((line, n) => (line.solid ? "solid" : Object.keys(DASHES)[n % 3]));
  fill(figure.firstChild, [title, note, lines.map((line) => line.name), colours], () => [
    make("b", {}, title),
    ...lines.flatMap((line, n) => (line.name ? [key(colours[n], line.name, styles[n])] : [])),
    note,
  ]);
  figure.dataset.points = lines[0]?.points.length ?? 0;

  const { context, width, height, em } = pen(figure.lastChild);
  const [left, top, bottom] = [3 * em, 0.3 * em, height - (axis ? 1.2 : 0.3) * em];
  const length = axisLength(run);
  const [low, high] = ends([...span, ...rules], lines);
  const x = (index) => left + ((width - left) * index) / length;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);

  context.fillStyle = "#0b101b";
  context.fillRect(left, 0, width - left, bottom + top);
  for (const event of run.start?.tr ? run.start.events : []) {
    const [start, stop] = [event.onset_s, event.onset_s + event.duration_s].map((s) => x(Math.max(s, 0) / run.start.tr));
    Object.assign(context, { fillStyle: conditionColour(run, event.condition), globalAlpha: 0.2 });
    context.fillRect(start, 0, Math.max(stop - start, 1), bottom + top);
    Object.assign(context, { globalAlpha: 1, textAlign: "center", textBaseline: "bottom" });
    if (numbered && stop - start > 0.6 * em) {
      context.fillText(run.start.conditions.indexOf(event.condition) + 1, (start + stop) / 2, bottom + top);
    }
  }
  Object.assign(context, { fillStyle: DIM, textAlign: "right", textBaseline: "top" });
  context.fillText(minus(high), left - 0.4 * em, 0);
  context.textBaseline = "bottom";
  context.fillText(minus(low), left - 0.4 * em, bottom + top);
  context.textAlign = "center";
  for (let index = 0; axis && index < 0.97 * length; index += roundStep(length / 8)) {
    context.fillText(index, x(index + 0.5), height + 1);
  }

  const stroke = (colour, lineWidth, dashes, points) => {
    Object.assign(context, { strokeStyle: colour, lineWidth, lineJoin: "round", lineCap: "round" });
    context.setLineDash(dashes);
    context.beginPath();
    for (const [across, down, joined] of points) {
      if (!joined) context.moveTo(across, down);
      context.lineTo(across + 0.01, down);
    }
    context.stroke();
  };
  const level = (value) => [[left, y(value), false], [width, y(value), true]];
  if (low < 0 && high > 0) stroke("#2b3752", 1, [], level(0));
  for (const value of rules) stroke("#f0e442", 1, [4, 4], level(value));
  lines.forEach(({ points }, n) => {
    const path = points.map(([index, value], at) => [x(index + 0.5), y(value), points[at - 1]?.[0] === index - 1]);
    stroke(colours[n], 0.13 * em, DASHES[styles[n]], path);
  });
  context.fillStyle = "#f0e442";
  for (const index of marks) context.fillRect(x(index), 0, Math.max(x(1) - left, 2), 0.5 * em);
}

function ends(values, lines) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  for (const { points } of lines) {
    for (const [, value] of points) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (!(high > low)) [low, high] = Number.isFinite(low) ? [low, low + 1] : [0, 1];
  const step = roundStep((high - low) / 8);
  return [Math.floor(low / step + 1e-9), Math.ceil(high / step - 1e-9)].map((n) => +(n * step).toPrecision(6));
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}
