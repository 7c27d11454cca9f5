// The operator's dashboard.

import { BrainPanel } from "./brain.js";
import { connectControls, showControls } from "./controls.js";
import { showCourses } from "./courses.js";
import { $, DIM, fill, key, setText } from "./dom.js";
import { showNotices } from "./notices.js";
import { axisLength } from "./plot.js";
import { follow, getBytes, Run, whenChanged } from "./server.js";

const STATES = { starting: "Starting", waiting: "Waiting", running: "Running", late: "Late", recording: "Not analysed", ended: "Ended", lost: "No server" };
const ENDINGS = {
  complete: "complete",
  next_series: "ended as the next series began",
  silence: "ended in silence",
  stopped: "stopped",
  operator: "ended by the operator",
  input_failed: "broke off",
};

const run = new Run();
const brain = new BrainPanel(run);

function showHeader() {
  const { start, end, state } = run;
  document.body.dataset.state = $("state").dataset.state = state;
  setText($("state"), STATES[state]);
  document.title = `${$("banner").dataset.level === "none" ? "" : "(!) "}${STATES[state]} \u00b7 rtfmri`;
  setText($("run"), start ? [start.run, start.role].filter(Boolean).join(" \u00b7 ") : "rtfmri");
  const scan = start && [start.series_number !== null && `Series ${start.series_number}`, start.shape.join(" \u00d7 "), start.tr && `TR ${start.tr} s`];
  setText($("scan"), scan ? scan.filter(Boolean).join(" \u00b7 ") : state === "waiting" ? "Start the scanner when ready." : "Do not start the scanner yet.");
  const done = run.index + 1;
  const count = start && `${done}${start.volumes ? ` of ${start.volumes}` : ""} volumes`;
  const now = end ? (ENDINGS[end.reason] ?? end.reason) : start?.events.length && run.condition;
  setText($("count"), [count, now].filter(Boolean).join(" \u00b7 "));
  $("progress").hidden = !start?.volumes && !start?.events.length;
  $("progress").value = done / axisLength(run);
  $("report").hidden = !end;
  $("alignment").hidden = !run.board?.alignment;
}

const showPicture = whenChanged(async (app) => {
  const content = app && (await getBytes("picture", { app }));
  const old = $("picture").src;
  $("picture").hidden = !content;
  if (content) $("picture").src = URL.createObjectURL(new Blob([content], { type: "image/jpeg" }));
  if (content && old) setTimeout(() => URL.revokeObjectURL(old), 5000);
});

function showApps() {
  const { apps = [], bridges = [] } = run.board ?? {};
  const names = apps.map(({ name }) => name).sort();
  fill($("apps"), [names, bridges], () => [
    ...(names.length ? names.map((name) => key("#19c39a", name)) : ["No app is connected. "]),
    ...bridges.map((name) => key(DIM, `${name} bridge`)),
  ]);
  const shown = names.map((name) => apps.find((app) => app.name === name)).find(({ pictures }) => pictures);
  showPicture(shown?.name, shown?.pictures);
}

let drawn;

function show() {
  showNotices(run);
  showHeader();
  showApps();
  showControls(run, brain);
  brain.show();
  if (drawn !== (drawn = `${run.epoch} ${run.count}`)) showCourses(run);
}

connectControls(run, brain);
const resized = new ResizeObserver(() => {
  showCourses(run);
  brain.draw();
});
resized.observe(document.querySelector("main"));
follow(run, "operator", () => brain.maps, show);
