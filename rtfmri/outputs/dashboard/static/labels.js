// Names beside the brain, each tied to its light, so that no meaning rests on colour alone.

import { DIM, pen } from "./dom.js";

/** `lights` have a `name`, a `colour` and a `voxel`. */
export function drawLabels(canvas, renderer, lights) {
  const { context, width, height, em } = pen(canvas);
  Object.assign(context, { font: `600 ${1.2 * em}px system-ui, sans-serif`, textBaseline: "middle", textAlign: "center" });
  const reach = Math.min(0.44 * height, 0.25 * width);

  // The letters fade as the brain turns side on, and come back swapped.
  Object.assign(context, { fillStyle: DIM, globalAlpha: Math.max(3 * Math.abs(Math.cos(renderer.turn)) - 2, 0) });
  const toRight = reach * Math.sign(Math.cos(renderer.turn));
  context.fillText("L", width / 2 - toRight, 0.75 * height);
  context.fillText("R", width / 2 + toRight, 0.75 * height);
  context.globalAlpha = 1;

  const placed = lights.map((light) => ({ ...light, at: renderer.project(renderer.millimetres(light.voxel)) }));
  for (const side of [-1, 1]) {
    const column = width / 2 + side * reach;
    let lowest = 0.27 * height - 2 * em;
    context.textAlign = side < 0 ? "right" : "left";
    for (const { name, colour, at } of placed.filter(({ at }) => at[0] < width / 2 === side < 0).sort((a, b) => a.at[1] - b.at[1])) {
      lowest = Math.max(at[1], lowest + 2 * em);
      Object.assign(context, { fillStyle: colour, strokeStyle: "#ffffff80", lineWidth: 0.07 * em });
      context.beginPath();
      context.arc(...at, 0.2 * em, 0, 2 * Math.PI);
      context.moveTo(...at);
      context.lineTo(column - side * 2 * em, lowest);
      context.lineTo(column, lowest);
      context.stroke();
      context.fillText(name, column + side * 0.5 * em, lowest, width / 2 - reach - em);
    }
  }
}
