// The audience's display.

import { $, fill, key, setText } from "./dom.js";
import { drawLabels } from "./labels.js";
import { Renderer } from "./renderer.js";
import { follow, getBytes, getJson, Run, whenChanged } from "./server.js";

const TURN_PER_S = 0.22;
const MOST_MAPS = 6;
const JUST_AFTER_MS = 250;
const POINTING_MS = 30000;
const STATES = { starting: "Starting", waiting: "Waiting for the scanner", recording: "Recording", running: "Live", late: "Waiting for the scanner", ended: "The scan has ended", lost: "Connection lost" };

const run = new Run();
const renderer = new Renderer($("brain"));
/** The voxel under the pointer. A pointer that is left lying lets go of it. */
let seed = null;
let pointedAt = 0;
let dragging = false;
let solidEpoch = null;
let hasConnectivity = true;
let lights = [];

const spoken = (name) => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");
const maps = () => (run.start?.contrasts ?? []).slice(0, MOST_MAPS).map((name) => [name, Boolean(run.board.window_volumes)]);

const load = whenChanged(async (epoch, hasImages, at) => {
  if (!hasImages) return;
  if (epoch !== solidEpoch) {
    const [solid, anatomy] = [await getJson("solid"), await getBytes("anatomy")];
    if (!solid || !anatomy || !renderer.setAnatomy(solid, new Uint8Array(anatomy))) return;
    solidEpoch = epoch;
  }
  const query = { maps: maps() };
  const [light, peaks] = await Promise.all(at ? [getBytes("seed", { at })] : [getBytes("light", query), getJson("peaks", query)]);
  lights = (peaks ?? []).flatMap((voxel, n) => (voxel ? [{ voxel, name: spoken(query.maps[n][0]), colour: renderer.solid.colours[n] }] : []));
  hasConnectivity = !at || Boolean(light);
  if (light) renderer.setLight(new Uint8Array(light));
  document.body.dataset.shows = at ? "connectivity" : "activity";
});

function about() {
  if (!renderer.gl) return "This browser has no WebGL 2, which the picture needs.";
  if (!renderer.solid) return "It will appear here as soon as the scan begins.";
  if (seed) return hasConnectivity ? "Places whose signal rises and falls with the one under the pointer." : "This takes a few more volumes.";
  if (!maps().length) return "It glows where the signal has risen in the last few seconds.";
  const { window_volumes: volumes, maps: ready } = run.board;
  if (ready.every((index) => index === null)) return "Activity will light it up once the task has begun.";
  const span = volumes ? `the last ${Math.round(volumes * run.start.tr)} seconds` : "the scan so far";
  return `It glows where the blood answered the task during ${span}.`;
}

/** A held label is old, and so is the last one before a volume that could not be used. */
function reading({ label, held, reason }) {
  if (run.volumes.at(-1)?.usable === false) return "Held, with no clear image";
  if (held) return reason === "motion" ? "Held, as the head moved" : "Held";
  return spoken(label);
}

function show() {
  if (performance.now() - pointedAt > POINTING_MS) seed = null;
  const { state, start, board } = run;
  $("state").dataset.state = state;
  setText($("state"), STATES[state]);
  setText($("title"), seed ? "What works together" : "A brain at work");
  setText($("about"), about());
  const newest = run.classifications.at(-1);
  const guess = newest && !run.isOld(newest) && reading(newest);
  $("now").hidden = !["running", "late"].includes(state) || !(start.events.length || guess);
  if (!$("now").hidden) {
    setText($("now").firstChild, start.events.length ? "The task now" : "Read from the brain");
    setText($("task"), start.events.length ? spoken(run.condition) : guess);
    setText($("guess"), start.events.length && guess ? `Read from the brain${newest.lag_s ? `, ${newest.lag_s} s behind` : ""}: ${guess}` : "");
  }
  const names = seed ? ["In step", "In opposition"] : maps().map(([name]) => spoken(name));
  fill($("legend"), renderer.solid ? names : [], (all) => all.map((name, n) => key(renderer.solid.colours[n], name)));
  setText($("hint"), renderer.solid ? "Point to see connections. Drag to turn." : "");
  if (renderer.gl) load(`${run.epoch} ${board?.alignment}`, board?.has_images, seed, seed || !maps().length ? run.index : board?.maps);
}

$("brain").onpointerdown = ({ pointerId }) => $("brain").setPointerCapture(pointerId);
$("brain").onpointerup = () => (dragging = false);
$("brain").onpointerleave = () => (seed = null);
$("brain").onpointermove = ({ buttons, movementX, movementY, clientX, clientY }) => {
  dragging = Boolean(buttons & 1);
  if (dragging) {
    renderer.turn -= (4 * movementX) / innerHeight;
    renderer.tilt = Math.max(Math.min(renderer.tilt + (4 * movementY) / innerHeight, 1.5), -1.5);
  }
  [seed, pointedAt] = [dragging ? null : renderer.voxelAt(clientX, clientY), performance.now()];
  show();
};
$("full").onclick = () => document.documentElement.requestFullscreen();

const still = matchMedia("(prefers-reduced-motion)");
let lastMs = performance.now();
let drawnIndex = null;

/** Without a graphics card, a frame takes the whole CPU, and must not be drawn when a volume is due. */
function wouldDelayFeedback() {
  if (!renderer.isSoftware || run.dueInMs > 3 * renderer.costMs) return false;
  // The least harmful moment is just after a volume, so one frame is always drawn then.
  return drawnIndex === run.index || 1000 * run.start.tr - run.dueInMs > JUST_AFTER_MS;
}

function frame(nowMs) {
  const frameMs = nowMs - lastMs;
  lastMs = nowMs;
  if (renderer.solid) {
    if (!seed && !dragging && !still.matches) renderer.turn += (TURN_PER_S * Math.min(frameMs, 500)) / 1000;
    if (!wouldDelayFeedback() && renderer.draw(frameMs)) {
      drawLabels($("labels"), renderer, lights);
      drawnIndex = run.index;
    }
  }
  requestAnimationFrame(frame);
}

requestAnimationFrame(frame);
follow(run, "audience", maps, show);
