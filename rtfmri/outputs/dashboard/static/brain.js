// The panel of images: which map is shown, where the cross is, and that voxel's time course.

import { $, fill, INK, make, minus, remembered, setText } from "./dom.js";
import { plot } from "./plot.js";
import { getBytes, getJson, whenChanged } from "./server.js";
import { Slices } from "./slices.js";

export class BrainPanel {
  #choice = remembered("brain", { contrast: null, window: false, t1: false, threshold: null, cross: null, run: null });
  #slices = new Slices($("mosaic"), $("planes"), (cross) => this.#choose({ cross, run: this.#runKey }));
  #course = null;
  #gridEpoch = null;
  #answers = new Map();

  constructor(run) {
    this.run = run;
    $("contrast").onchange = ({ target }) => this.#choose({ contrast: target.value, cross: null });
    $("window").onchange = ({ target }) => this.#choose({ window: target.checked });
    $("t1").onchange = ({ target }) => this.#choose({ t1: target.checked });
    $("threshold").oninput = ({ target }) => {
      if (target.value !== "" && target.validity.valid) this.#choose({ threshold: target.valueAsNumber });
    };
  }

  get contrast() {
    const contrasts = this.run.start?.contrasts ?? [];
    return contrasts.includes(this.#choice.contrast) ? this.#choice.contrast : contrasts[0];
  }

  get window() {
    return this.#choice.window && Boolean(this.run.board?.window_volumes);
  }

  get threshold() {
    return this.#choice.threshold ?? Math.max(this.run.board?.threshold_z ?? 3.09, 0);
  }

  get maps() {
    return this.contrast === undefined ? [] : [[this.contrast, this.window]];
  }

  /** The cross follows the peak until the operator clicks. */
  get #cross() {
    return (this.#choice.run === this.#runKey && this.#choice.cross) || this.#slices.peak();
  }

  get #runKey() {
    return this.run.start?.time;
  }

  /** Return where the cross is, if there is a map. */
  get crossMm() {
    return this.#slices.scores && this.#slices.millimetres(this.#cross);
  }

  show() {
    const { start, board, epoch, index } = this.run;
    fill($("contrast"), start?.contrasts ?? [], (names) => names.map((name) => make("option", { value: name }, name)));
    $("contrast").value = this.contrast ?? "";
    $("window-box").hidden = !board?.window_volumes;
    $("window").checked = this.window;
    $("t1-box").hidden = !board?.has_t1;
    $("t1").checked = this.#choice.t1;
    $("map-bar").hidden = this.contrast === undefined && $("t1-box").hidden;
    $("map-bar").classList.toggle("no-map", this.contrast === undefined);
    const t1 = this.#choice.t1 && !$("t1-box").hidden && board.alignment;
    if (document.activeElement !== $("threshold")) $("threshold").value = this.threshold;
    this.#load(epoch, board?.has_images, index, this.maps, board?.maps, [Math.max(...this.run.notices.map(({ id }) => id)), !this.run.end], t1, this.#choice.cross);
  }

  draw() {
    const slices = this.#slices;
    const cross = slices.greys && this.#cross;
    const full = Math.max(Math.ceil(this.threshold + 3), 8);
    slices.draw(cross, this.threshold, full);
    $("no-images").hidden = Boolean(cross);
    setText($("no-images"), this.run.board?.has_images ? "Loading\u2026" : "The brain appears with the first analysed volume.");
    const notes = [
      this.run.volumes.at(-1)?.usable === false && `\u25b2 Volume ${this.run.index} is unusable.`,
      this.contrast !== undefined && !slices.scores && "There is no map of this contrast so far.",
      slices.rois?.includes(1) && "ROIs are outlined.",
    ];
    setText($("image-note"), cross ? notes.filter(Boolean).join(" ") : "");
    setText($("ramp").firstChild, minus(-full));
    setText($("ramp").lastChild, String(full));
    const { indices = [], values, fit } = (cross && this.#course) || {};
    const line = (name, colour, course) => ({ name, colour, solid: true, points: indices.map((index, n) => [index, course[n]]) });
    const z = cross && slices.scores ? `z = ${minus((slices.scores[slices.place(cross)] / 100).toFixed(1))}` : "";
    plot($("voxel"), this.run, {
      title: cross ? `Voxel at (${minus(slices.millimetres(cross).map(Math.round).join(", "))}) mm` : "Voxel",
      lines: [line("signal, %", INK, values), ...(fit ? [line("fit", "#e69f00", fit)] : [])],
      note: z,
      span: [-1, 1],
      axis: true,
      numbered: this.run.start?.conditions.length > 1,
    });
  }

  #choose(fields) {
    Object.assign(this.#choice, fields);
    this.draw();
    this.show();
  }

  /** Ask again only if `key` has changed: the server's computer has better things to do. */
  async #kept(ask, path, key, query) {
    const known = this.#answers.get(path);
    const text = JSON.stringify([this.run.epoch, key, query]);
    if (known?.text === text && known.answer) return known.answer;
    const answer = await ask(path, query);
    this.#answers.set(path, { text, answer });
    return answer;
  }

  #load = whenChanged(async (epoch, hasImages, index, maps, mapIndices, notices, t1) => {
    const slices = this.#slices;
    if (epoch !== this.#gridEpoch || !hasImages) Object.assign(slices, { grid: null, greys: null, scores: null });
    if (hasImages) {
      const [grid, greys, rois, scores] = await Promise.all([
        this.#kept(getJson, "grid"),
        this.#kept(getBytes, t1 ? "t1" : "volume", t1 || index),
        this.#kept(getBytes, "rois", notices),
        maps.length ? this.#kept(getBytes, "map", mapIndices, { maps }) : null,
      ]);
      // A new run may have begun between these answers.
      const size = grid?.shape.reduce((product, side) => product * side);
      if (greys?.byteLength === size && greys) {
        this.#gridEpoch = epoch;
        slices.scores = scores?.byteLength === 2 * size ? new Int16Array(scores) : null;
        slices.rois = rois?.byteLength === size ? new Uint8Array(rois) : null;
        Object.assign(slices, { grid, greys: new Uint8Array(greys) });
        this.#course = await this.#kept(getJson, "voxel", index, { at: this.#cross });
      }
    }
    this.draw();
  });
}
