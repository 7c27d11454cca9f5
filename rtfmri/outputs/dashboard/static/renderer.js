// The turning brain in WebGL 2. Its world is in millimetres from the middle of the solid's box.

import { FRAGMENT, VERTEX } from "./shaders.js";

const DISTANCE = 3.2;
const FADE_MS = 500;
const SETTLED_MS = 600;
const SLOW_MS = 45;
const FAST_MS = 22;
const SEED_DEPTH_MM = 6;

const add = (a, b, scale = 1) => a.map((value, n) => value + scale * b[n]);
const times = (a, scale) => a.map((value) => scale * value);
const product = (a) => a.reduce((all, value) => all * value);
const dot = (a, b) => a.reduce((sum, value, n) => sum + value * b[n], 0);

export class Renderer {
  /** Radians: 0 looks from behind, so that the person's left is on the left. */
  turn = 0.6;
  tilt = 0.55;
  solid = null;
  /** How long the last frame took. */
  costMs = 0;
  #textures = {};
  #litAt = 0;
  /** The share of the screen's pixels, along a side, that this computer can draw in time. */
  #detail = 0.3;
  #drawn = { view: "", at: 0, sharp: false };

  constructor(canvas) {
    this.canvas = canvas;
    const gl = (this.gl = canvas.getContext("webgl2", { antialias: false, depth: false }));
    if (!gl) return;
    const card = gl.getExtension("WEBGL_debug_renderer_info")?.UNMASKED_RENDERER_WEBGL ?? gl.RENDERER;
    this.isSoftware = /swiftshader|llvmpipe|software|basic render/i.test(gl.getParameter(card));
    canvas.addEventListener("webglcontextlost", (event) => event.preventDefault());
    canvas.addEventListener("webglcontextrestored", () => location.reload());
    this.program = gl.createProgram();
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      if (!gl.getShaderParameter(shader, gl.COMPILE_STATUS)) throw new Error(gl.getShaderInfoLog(shader));
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    ["anatomy", "light", "earlier", "clearance"].forEach((name, unit) => {
      this.#textures[name] = gl.createTexture();
      gl.uniform1i(gl.getUniformLocation(this.program, name), unit);
    });
  }

  /** Return false if the two do not fit, as when a new run began between them. */
  setAnatomy(solid, bytes) {
    const split = 4 * product(solid.anatomy);
    if (bytes.length !== split + 4 * product(solid.light)) return false;
    Object.assign(this, { solid, density: bytes });
    this.#upload("anatomy", solid.anatomy, bytes);
    this.#upload("clearance", solid.light, bytes.subarray(split));
    for (const name of ["light", "earlier"]) this.#upload(name, [1, 1, 1], new Uint8Array(4));
    this.#litAt = performance.now();
    return true;
  }

  setLight(bytes) {
    if (bytes.length !== 4 * product(this.solid.light)) return;
    const textures = this.#textures;
    [textures.light, textures.earlier] = [textures.earlier, textures.light];
    this.#upload("light", this.solid.light, bytes);
    this.#litAt = performance.now();
  }

  /** Return the voxel of the run just under the surface at a point of the screen, if there is one. */
  voxelAt(x, y) {
    if (!this.solid) return null;
    const { eye, forward, right, up } = this.#camera();
    const { size_mm: size, anatomy, light, first } = this.solid;
    const toward = add(add(forward, right, (2 * x) / innerWidth - 1), up, 1 - (2 * y) / innerHeight);
    const ray = times(toward, 1 / Math.hypot(...toward));
    const cell = (distance, shape) => add(eye, ray, distance).map((mm, n) => Math.floor((mm / size[n] + 0.5) * shape[n]));
    for (let distance = 0; distance < 2 * Math.hypot(...eye); distance += 1) {
      const [i, j, k] = cell(distance, anatomy);
      const inside = [i, j, k].every((at, n) => at >= 0 && at < anatomy[n]);
      if (inside && this.density[4 * (i + anatomy[0] * (j + anatomy[1] * k)) + 3] > 100) {
        return add(cell(distance + SEED_DEPTH_MM, light), first);
      }
    }
    return null;
  }

  millimetres(voxel) {
    const { size_mm: size, light, first } = this.solid;
    return voxel.map((at, n) => ((at - first[n] + 0.5) / light[n] - 0.5) * size[n]);
  }

  /** Return where a point is on the screen. */
  project(mm) {
    const { eye, forward, right, up } = this.#camera();
    const from = add(mm, eye, -1);
    const [across, upwards] = [right, up].map((axis) => dot(from, axis) / dot(axis, axis) / dot(from, forward));
    return [(innerWidth * (1 + across)) / 2, (innerHeight * (1 - upwards)) / 2];
  }

  /** Return whether anything was drawn. A picture that has come to rest is drawn once more, in finer detail. */
  draw(frameMs) {
    const { gl, canvas } = this;
    const now = performance.now();
    const faded = Math.min((now - this.#litAt) / FADE_MS, 1);
    const view = String([this.turn, this.tilt, faded, this.#litAt, innerWidth, innerHeight]);
    const finest = Math.min(devicePixelRatio, 1.5);
    const sharp = view === this.#drawn.view;
    if (sharp && (this.#drawn.sharp || now - this.#drawn.at < SETTLED_MS)) return false;
    this.#drawn = { view, at: now, sharp };
    if (!this.isSoftware) this.costMs = frameMs;
    if (this.costMs > SLOW_MS) this.#detail = Math.max(0.92 * this.#detail, 0.3);
    if (this.costMs < FAST_MS) this.#detail = Math.min(1.03 * this.#detail, finest);
    const detail = sharp ? Math.min(2.6 * this.#detail, finest) : Math.round(20 * this.#detail) / 20;
    const [width, height] = [innerWidth, innerHeight].map((size) => Math.ceil(size * detail));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    gl.viewport(0, 0, width, height);
    const place = (name) => gl.getUniformLocation(this.program, name);
    for (const [name, vector] of Object.entries({ ...this.#camera(), sizeMm: this.solid.size_mm })) {
      gl.uniform3fv(place(name), vector);
    }
    gl.uniform1f(place("faded"), faded);
    gl.uniform1f(place("stepMm"), detail < 0.6 ? 1.2 : 0.7);
    Object.values(this.#textures).forEach((texture, unit) => {
      gl.activeTexture(gl.TEXTURE0 + unit);
      gl.bindTexture(gl.TEXTURE_3D, texture);
    });
    gl.drawArrays(gl.TRIANGLES, 0, 3);
    if (this.isSoftware) {
      // Reading a pixel waits for the frame, so that no work is left queued behind the page's back.
      gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
      this.costMs = performance.now() - now;
    }
    return true;
  }

  /** `right` and `up` reach to the edges of the screen, at a distance of one along `forward`. */
  #camera() {
    const [sin, cos, rise, flat] = [Math.sin(this.turn), Math.cos(this.turn), Math.sin(this.tilt), Math.cos(this.tilt)];
    const forward = [-sin * flat, cos * flat, -rise];
    const half = 0.5 / DISTANCE / Math.min(innerWidth, innerHeight);
    return {
      eye: add(this.solid.centre_mm, forward, -DISTANCE * Math.max(...this.solid.size_mm)),
      forward,
      right: times([cos, sin, 0], half * innerWidth),
      up: times([-sin * rise, cos * rise, flat], half * innerHeight),
    };
  }

  #upload(name, shape, bytes) {
    const { gl } = this;
    gl.bindTexture(gl.TEXTURE_3D, this.#textures[name]);
    gl.texParameteri(gl.TEXTURE_3D, gl.TEXTURE_MIN_FILTER, gl.LINEAR);
    for (const axis of "STR") gl.texParameteri(gl.TEXTURE_3D, gl[`TEXTURE_WRAP_${axis}`], gl.CLAMP_TO_EDGE);
    gl.texImage3D(gl.TEXTURE_3D, 0, gl.RGBA8, ...shape, 0, gl.RGBA, gl.UNSIGNED_BYTE, bytes);
  }
}
