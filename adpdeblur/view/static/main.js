// What is selected and chosen, and the requests that follow from it.

import { byId, clamp } from "./dom.js";
import { Filmstrip } from "./filmstrip.js";
import { USUAL, onSliders, showBlurs, showChoices, showNotice, showStatus, showWords } from "./panel.js";
import { ask, decoded, latestOnly } from "./server.js";
import { Stage } from "./stage.js";

const FIRST_BOX = 640; // px, unless the whole picture is hardly larger
const CROP = 256; // px of the box that each blur is shown on
const SETTLING = 250; // ms before work starts, so that stepping through pictures or values starts none
const POLL = 300;

const names = await ask("files");
const pictures = names.map(() => ({ choices: { ...USUAL }, box: null, shown: null, facts: null, found: null }));
const [nextLoad, nextTry] = [latestOnly(), latestOnly()];
let [number, crops, status, wasCancelled] = [0, [], null, false];

const current = () => pictures[number];
const stage = new Stage((box) => update({ box }));
const filmstrip = new Filmstrip(byId("filmstrip"), names, select);

function setBusy(words) {
  byId("busy").hidden = !words;
  byId("doing").textContent = byId("doing").dataset.words = words ?? "";
}

function firstBox([width, height]) {
  if (width * height <= 2 * FIRST_BOX ** 2) return [0, 0, width, height];
  return stage.within([(width - FIRST_BOX) / 2, (height - FIRST_BOX) / 2, FIRST_BOX, FIRST_BOX]);
}

async function select(wanted) {
  number = clamp(wanted, 0, names.length - 1);
  document.title = `${names[number]} · adpdeblur`;
  byId("name").textContent = names[number];
  byId("size").textContent = "";
  filmstrip.select(number);
  stage.clear();
  showWords({});
  showChoices(current().choices);
  crops = showBlurs([]);
  if (status) showStatus(status, number, wasCancelled);
  await load(false);
}

async function load(keepsView) {
  const [signal, picture] = [nextLoad(), current()];
  nextTry();
  showNotice(null);
  setBusy("Opening");
  try {
    picture.facts = await ask(`files/${number}`, { signal });
    const { sizes, is_dim } = picture.facts;
    picture.shown ??= { plane: Math.floor(sizes.length / 2), stretch: is_dim };
    const { shown } = picture;
    const size = sizes[shown.plane];
    const source = await decoded(`files/${number}/original?${new URLSearchParams(shown)}`, signal);
    stage.showPreview(null);
    stage.show(source, size, keepsView && String(size) === String(stage.size));
    byId("size").textContent = size.join(" × ");
    byId("stretch").ariaPressed = shown.stretch;
    byId("planes").hidden = sizes.length < 2;
    Object.assign(byId("plane"), { max: sizes.length - 1, value: shown.plane });
    byId("plane").previousElementSibling.value = `${shown.plane + 1} of ${sizes.length}`;
    update({ box: picture.box ? stage.within(picture.box) : firstBox(size) });
  } catch (error) {
    if (signal.aborted) return;
    setBusy(null);
    byId("planes").hidden = true;
    showNotice("This file cannot be opened", error.message);
  }
}

function showMap() {
  const { found, choices } = current();
  const blur = found?.blurs.find((each) => each.candidate === choices.candidate);
  const shown = byId("show-map").ariaPressed === "true" ? blur : null;
  stage.showMap(shown);
  byId("legend").hidden = !shown;
  byId("longest").textContent = `${shown?.longest} px`;
}

function update({ box = current().box, ...choices }) {
  const picture = current();
  if (!box || byId("canvas").hidden) return;
  if ("find_in" in choices || "only" in choices) {
    [picture.found, choices.candidate] = [null, null];
    crops = showBlurs([]);
  }
  picture.box = box;
  const { only, find_in } = Object.assign(picture.choices, choices);
  stage.setBox(box);
  stage.setArea(only ?? find_in, only ? "Only here" : "Measured here");
  showChoices(picture.choices);
  showMap();
  restore(picture, nextTry());
}

async function restore(picture, signal) {
  const [{ box, choices, shown }, path] = [picture, `files/${number}`];
  const preview = (box, choices) => ask(`${path}/preview`, { body: { choices, box, shown }, signal });
  try {
    setBusy(picture.found ? "Restoring the box" : "Finding the blur");
    await new Promise((resolve) => setTimeout(resolve, picture.found ? SETTLING / 5 : SETTLING));
    picture.found ??= await ask(`${path}/find`, { body: choices, signal });
    signal.throwIfAborted();
    const { blurs, warnings } = picture.found;
    const found = blurs.find((each) => each.candidate === choices.candidate).words;
    if (!crops.length) {
      crops = showBlurs(blurs, choices.candidate, (candidate) => update({ candidate }));
      showWords({ found, warnings });
    }
    showMap();
    setBusy("Restoring the box");
    const made = await preview(box, choices);
    stage.showPreview(await decoded(made.image, signal));
    showWords({ ...made, found, warnings: [...picture.facts.warnings, ...warnings, ...made.warnings] });
    setBusy(null);
    await showCrops(blurs, box, (crop, candidate) => preview(crop, { ...USUAL, ...areasOf(choices), candidate }), shown);
  } catch (error) {
    if (signal.aborted) return;
    setBusy(null);
    stage.showPreview(null);
    showWords({ found: "This could not be restored.", warnings: [error.message] });
  }
}

const areasOf = ({ find_in, only }) => ({ find_in, only });

/** The middle of the box under each blur, at the usual settings, so a slider does not start them again. */
async function showCrops(blurs, box, preview, shown) {
  const sides = box.slice(2).map((side) => Math.min(side, CROP));
  const crop = [...sides.map((side, axis) => box[axis] + Math.floor((box[2 + axis] - side) / 2)), ...sides];
  const key = JSON.stringify([crop, shown]);
  const stale = crops.filter((each) => each.dataset.key !== key);
  for (const each of stale) each.style.backgroundImage = "";
  for (const each of stale) {
    each.style.backgroundImage = `url("${(await preview(crop, blurs[crops.indexOf(each)].candidate)).image}")`;
    each.dataset.key = key;
  }
}

async function startExport(all_blurred) {
  const steered = [...pictures.entries()].filter(([at, each]) => (all_blurred ? each.box : at === number));
  const choices = Object.fromEntries(steered.map(([at, each]) => [at, each.choices]));
  wasCancelled = false;
  await ask("export", { body: { choices, all_blurred } }).catch((error) => byId("exported").replaceChildren(error.message));
}

async function poll() {
  try {
    status = await ask("status", { body: [number, ...filmstrip.inView] });
  } catch {
    setBusy(null);
    showNotice("adpdeblur has stopped", "Run adpdeblur view again, and open the address that it prints.");
    return;
  }
  filmstrip.update(status.verdicts, status.exported);
  showStatus(status, number, wasCancelled);
  const [share, { words }] = [status.trying?.share, byId("doing").dataset];
  byId("doing").textContent = share && words !== "Opening" ? `${words} · ${Math.round(100 * share)}%` : words;
  setTimeout(poll, POLL);
}

function setShown(changes) {
  if (!current().shown) return;
  current().shown = { ...current().shown, ...changes };
  load(true);
}

function setTool(pans) {
  stage.pans = pans;
  stage.frame.classList.toggle("pans", pans);
  [byId("tool-box").ariaPressed, byId("tool-pan").ariaPressed] = [!pans, pans];
}

const toggleArea = (name) => update({ find_in: null, only: null, [name]: current().choices[name] ? null : current().box });
const BUTTONS = {
  "tool-box": () => setTool(false),
  "tool-pan": () => setTool(true),
  fit: () => stage.fit(),
  actual: () => stage.actual(),
  whole: () => update({ box: [0, 0, ...stage.size] }),
  "find-in": () => toggleArea("find_in"),
  only: () => toggleArea("only"),
  reset: () => update({ strength: USUAL.strength, smooth: USUAL.smooth, grain: USUAL.grain }),
  stretch: () => setShown({ stretch: !current().shown?.stretch }),
  copy: () => navigator.clipboard.writeText(byId("command").textContent),
  export: () => startExport(false),
  "export-all": () => startExport(true),
  "show-map": () => {
    byId("show-map").ariaPressed = byId("show-map").ariaPressed !== "true";
    showMap();
  },
  cancel: () => {
    wasCancelled = true;
    ask("export", { method: "DELETE" });
  },
};
const KEYS = { b: "tool-box", h: "tool-pan", f: "fit", 1: "actual", w: "whole", m: "show-map", s: "stretch", e: "export" };
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function onKey(event) {
  const arrow = event.target.type === "range" ? null : ARROWS[event.key];
  if (event.ctrlKey || event.metaKey) return;
  if (event.key === " ") stage.hold(true);
  else if (arrow && (event.shiftKey || event.altKey)) stage.nudge(arrow, event.altKey);
  else if (arrow?.[0]) select(number + arrow[0]);
  else if (["+", "=", "-"].includes(event.key)) stage.zoomBy(event.key === "-" ? 0.8 : 1.25);
  else if (KEYS[event.key.toLowerCase()]) byId(KEYS[event.key.toLowerCase()]).click();
  else return;
  event.preventDefault();
}

for (const [id, act] of Object.entries(BUTTONS)) byId(id).addEventListener("click", act);
onSliders(update);
byId("plane").addEventListener("input", (event) => setShown({ plane: event.target.valueAsNumber }));
addEventListener("keydown", onKey);
addEventListener("keyup", (event) => {
  if (event.key !== " ") return;
  event.preventDefault(); // or it would press the button that has the focus
  stage.hold(false);
});
addEventListener("blur", () => stage.hold(false));
select(0);
poll();
