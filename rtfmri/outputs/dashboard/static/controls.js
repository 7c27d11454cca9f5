// The operator's controls.

import { $, fill, make, setText } from "./dom.js";
import { order } from "./server.js";

const ARMED_MS = 5000;
const DOUBLE_CLICK_MS = 500;
const REPLY_MS = 20000;
let replyTimer;

async function send(fields) {
  setText($("reply"), "\u2026");
  const { ok, text } = await order(fields);
  setText($("reply"), text);
  $("reply").className = ok ? "" : "refused";
  clearTimeout(replyTimer);
  replyTimer = setTimeout(() => setText($("reply"), ""), REPLY_MS);
}

export function connectControls(run, brain) {
  for (const button of $("roles").children) {
    button.onclick = () => send({ action: "role", role: button.dataset.role });
  }
  $("roi").onsubmit = (event) => {
    event.preventDefault();
    send({
      action: "roi",
      name: $("roi-name").value,
      voxels: $("roi-voxels").valueAsNumber,
      contrast: brain.contrast,
      window: brain.window,
      threshold_z: brain.threshold,
      at_mm: brain.crossMm,
    });
  };
  $("question").onsubmit = (event) => {
    event.preventDefault();
    send({ action: "question", text: $("question-text").value });
  };

  // It takes two separate clicks, as it cannot be undone. A dialog would freeze the plots meanwhile.
  let armedFor = null, armedAt = 0, timer;
  const arm = (name) => {
    [armedFor, armedAt] = [name, performance.now()];
    clearTimeout(timer);
    if (name) timer = setTimeout(() => arm(null), ARMED_MS);
    $("end").className = name ? "armed" : "";
    setText($("end"), name ? `Click again to end ${name}` : "End the run");
  };
  $("end").onclick = () => {
    if (armedFor && performance.now() - armedAt < DOUBLE_CLICK_MS) return;
    if (armedFor) send({ action: "end", run: armedFor });
    arm(armedFor ? null : run.start.run);
  };
}

export function showControls(run, brain) {
  const { next, objections = {}, rois = [] } = run.board?.schedule ?? {};
  for (const button of $("roles").children) {
    const objection = objections[button.dataset.role];
    button.ariaPressed = button.dataset.role === next;
    button.disabled = Boolean(run.lost || objection);
    button.title = objection ?? "";
  }
  fill($("roi-names"), rois, () => rois.map((value) => make("option", { value })));
  $("roi").querySelector("button").disabled = Boolean(run.lost || !brain.crossMm);
  $("question").querySelector("button").disabled = Boolean(run.lost);
  $("end").disabled = !["running", "late", "recording"].includes(run.state);
}
