// The newest volume with its z-map, as a mosaic and three planes. The person's left is on the left.

import { DIM, pen } from "./dom.js";

const POSITIVE = [[213, 94, 0], [255, 233, 77]];
const NEGATIVE = [[0, 96, 192], [143, 227, 255]];
const MOST_TILES = 40;
/** For a slice across each axis: the axes that run to the right and upwards in it. */
const IN_PLANE = [[1, 2], [0, 2], [0, 1]];
const DIRECTIONS = [[1, 0], [-1, 0], [0, 1], [0, -1]];
const SIDES = ["LR", "PA", "IS"];

export class Slices {
  grid = null;
  greys = null;
  /** Hundredths of z. */
  scores = null;
  rois = null;
  #tiles = new Map();

  constructor(mosaic, planes, onPick) {
    Object.assign(this, { mosaic, planes });
    for (const canvas of [mosaic, planes]) {
      const pick = (event) => {
        const voxel = event.buttons & 1 && this.#voxelAt(canvas, event.offsetX, event.offsetY);
        if (voxel) onPick(voxel);
      };
      canvas.addEventListener("pointerdown", pick);
      canvas.addEventListener("pointermove", pick);
    }
  }

  place([i, j, k]) {
    const [across, along] = this.grid.shape;
    return i + across * (j + along * k);
  }

  millimetres(voxel) {
    return this.grid.affine.slice(0, 3).map((row) => row[3] + voxel.reduce((sum, at, n) => sum + at * row[n], 0));
  }

  /** Return the map's highest voxel, or the middle of the brain. */
  peak() {
    if (!this.scores) return this.grid.brain.map(([start, stop]) => (start + stop) >> 1);
    const best = this.scores.reduce((at, score, n, all) => (score > all[at] ? n : at), 0);
    const [across, along] = this.grid.shape;
    return [best % across, Math.floor(best / across) % along, Math.floor(best / across / along)];
  }

  draw(cross, threshold, full) {
    const [mosaic, planes] = [pen(this.mosaic), pen(this.planes)];
    this.#tiles.clear();
    if (!this.greys) return;
    const view = { cross, low: 100 * threshold, high: 100 * full };
    this.#drawMosaic(mosaic, view);
    this.#drawPlanes(planes, view);
  }

  /** Return the first voxel that is shown along an axis, and the one after the last. */
  #range(axis) {
    const [start, stop] = this.grid.brain[axis];
    const margin = Math.round(5 / this.grid.voxel_mm[axis]);
    return [Math.max(start - margin, 0), Math.min(stop + margin, this.grid.shape[axis])];
  }

  #sizeMm(axis) {
    const [start, stop] = this.#range(axis);
    return (stop - start) * this.grid.voxel_mm[axis];
  }

  #drawMosaic(paper, view) {
    const { shape, voxel_mm: voxel, brain } = this.grid;
    const axis = [2, 1, 0].reduce((thin, n) => (shape[n] * voxel[n] < shape[thin] * voxel[thin] ? n : thin));
    const [first, stop] = brain[axis];
    const step = Math.ceil((stop - first) / MOST_TILES);
    const count = Math.ceil((stop - first) / step);
    const [wide, high] = IN_PLANE[axis].map((each) => this.#sizeMm(each));
    const margin = 1.3 * paper.em;
    const scaleOf = (columns) =>
      Math.min((paper.width - 2 * margin) / columns / wide, paper.height / Math.ceil(count / columns) / high);
    const columns = Array.from({ length: count }, (_, n) => n + 1).reduce((a, b) => (scaleOf(b) > scaleOf(a) ? b : a));
    const [width, height] = [wide * scaleOf(columns), high * scaleOf(columns)];
    const [left, top] = [(paper.width - columns * width) / 2, (paper.height - Math.ceil(count / columns) * height) / 2];
    for (let n = 0; n < count; n++) {
      const box = [left + (n % columns) * width, top + Math.floor(n / columns) * height, width, height];
      this.#drawTile(paper, axis, first + n * step, box, view, false);
      // Sagittal slices run from the left of the head to its right.
      if (axis === 0 && (n === 0 || n === count - 1)) label(paper, n ? "R" : "L", box[0] + width / 2, box[1] + height / 2);
    }
    const sides = SIDES[IN_PLANE[axis][0]];
    label(paper, sides[0], left - margin / 2, paper.height / 2);
    label(paper, sides[1], paper.width - left + margin / 2, paper.height / 2);
  }

  #drawPlanes(paper, view) {
    const sizes = IN_PLANE.map((axes) => axes.map((axis) => this.#sizeMm(axis)));
    const gap = 3 * paper.em;
    const wide = sizes.reduce((sum, [width]) => sum + width, 0);
    const scale = Math.min((paper.width - 3 * gap) / wide, ...sizes.map(([, high]) => (paper.height - 8) / high));
    let left = (paper.width - wide * scale - 2 * gap) / 2;
    sizes.forEach(([wideMm, highMm], axis) => {
      const [width, height] = [wideMm * scale, highMm * scale];
      this.#drawTile(paper, axis, view.cross[axis], [left, (paper.height - height) / 2, width, height], view, true);
      const sides = SIDES[IN_PLANE[axis][0]];
      label(paper, sides[0], left - 0.5 * paper.em, paper.height / 2);
      label(paper, sides[1], left + width + 0.5 * paper.em, paper.height / 2);
      left += width + gap;
    });
  }

  #drawTile({ context }, axis, index, box, { cross, low, high }, withLines) {
    const [right, up] = IN_PLANE[axis];
    const [[x0, x1], [y0, y1]] = [this.#range(right), this.#range(up)];
    const [anatomy, overlay] = [new ImageData(x1 - x0, y1 - y0), new ImageData(x1 - x0, y1 - y0)];
    const voxel = [index, index, index];
    const inRoi = new Set();
    for (let y = y1 - 1, at = 0; y >= y0; y--) {
      for (let x = x0; x < x1; x++, at += 4) {
        [voxel[right], voxel[up]] = [x, y];
        const place = this.place(voxel);
        anatomy.data.fill(0.82 * this.greys[place], at, at + 3)[at + 3] = 255;
        if (this.rois?.[place]) inRoi.add(`${x - x0} ${y1 - 1 - y}`);
        const score = this.scores?.[place] ?? 0;
        if (Math.abs(score) <= low) continue;
        const [from, to] = score > 0 ? POSITIVE : NEGATIVE;
        const share = Math.min((Math.abs(score) - low) / (high - low), 1);
        overlay.data.set([...from.map((value, n) => value + share * (to[n] - value)), 255], at);
      }
    }
    const layer = new OffscreenCanvas(x1 - x0, y1 - y0);
    for (const pixels of [anatomy, overlay]) {
      layer.getContext("2d", { willReadFrequently: true }).putImageData(pixels, 0, 0);
      context.imageSmoothingEnabled = pixels === anatomy; // The map shows the voxels as they are.
      context.drawImage(layer, ...box);
    }

    const [left, top, width, height] = box;
    outline(context, inRoi, [left, top, width / (x1 - x0), height / (y1 - y0)], withLines ? 1.5 : 0.8);
    const toVoxel = (across, down) => {
      const found = [index, index, index];
      found[right] = x0 + Math.floor(((across - left) / width) * (x1 - x0));
      found[up] = y1 - 1 - Math.floor(((down - top) / height) * (y1 - y0));
      return found;
    };
    this.#tiles.set(context.canvas, [...(this.#tiles.get(context.canvas) ?? []), { box, toVoxel }]);
    if (cross[axis] !== index) return;
    const x = left + (width * (cross[right] + 0.5 - x0)) / (x1 - x0);
    const y = top + (height * (y1 - 0.5 - cross[up])) / (y1 - y0);
    const [near, far] = withLines ? [7, 22] : [3, 8];
    context.beginPath();
    for (const [dx, dy] of DIRECTIONS) {
      context.moveTo(x + near * dx, y + near * dy);
      context.lineTo(x + far * dx, y + far * dy);
    }
    for (const [strokeStyle, lineWidth] of [["#000", 3.5], ["#fff", 1.5]]) {
      Object.assign(context, { strokeStyle, lineWidth }).stroke();
    }
  }

  #voxelAt(canvas, x, y) {
    const hits = ({ box: [left, top, width, height] }) => x >= left && x < left + width && y >= top && y < top + height;
    return this.#tiles.get(canvas)?.find(hits)?.toVoxel(x, y);
  }
}

/** Draw around cells, each named "column row". */
function outline(context, cells, [left, top, wide, high], thickness) {
  context.beginPath();
  for (const [x, y] of [...cells].map((cell) => cell.split(" ").map(Number))) {
    for (const [dx, dy] of DIRECTIONS.filter(([dx, dy]) => !cells.has(`${x + dx} ${y + dy}`))) {
      context.moveTo(left + wide * (x + (dx > 0)), top + high * (y + (dy > 0)));
      context.lineTo(left + wide * (x + (dx >= 0)), top + high * (y + (dy >= 0)));
    }
  }
  for (const [strokeStyle, lineWidth] of [["#000", 2.2 * thickness], ["#5dffd0", thickness]]) {
    Object.assign(context, { strokeStyle, lineWidth, lineCap: "square" }).stroke();
  }
}

function label({ context, em }, text, x, y) {
  const font = `600 ${0.95 * em}px system-ui, sans-serif`;
  Object.assign(context, { font, fillStyle: DIM, textAlign: "center", textBaseline: "middle" }).fillText(text, x, y);
}
