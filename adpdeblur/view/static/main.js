// Shows the server's state of the selected picture, and sends it what the user changes. The tab keeps nothing.

import { byId, clamp, isSame, percent, setText } from "./dom.js";
import { Filmstrip } from "./filmstrip.js";
import * as panel from "./panel.js";
import { Plot } from "./plot.js";
import { Changes, ask, decode, latestOnly, pause } from "./server.js";
import { Stage } from "./stage.js";
import * as viewing from "./viewing.js";

const SETTLING = 200; // ms before a search starts, so that stepping through pictures starts none
const POLL = 300; // ms
const MISSED_POLLS = 4; // in a row, before the server counts as gone

let pictures = []; // the server's list
let selected = null; // one of the list
let picture = null; // what the server has described of it
let found = null; // its blurs
let preview = null; // of the present box and choices
let status = null;
let shownOriginal = null; // the plane and the levels on the stage
let activity = null; // in words
let needsReload = false; // a request got no answer

const nextRefresh = latestOnly();
const changes = new Changes(onSaved, onChangeFailure);
const stage = new Stage((box) => change({ box }));
const plot = new Plot((box) => change({ box }));
const filmstrip = new Filmstrip(byId("filmstrip"), select);

const askAbout = (action, options) => ask(`pictures/${selected.id}/${action}`, options);

function setActivity(words) {
  activity = words;
  byId("busy").hidden = !words;
  setText(byId("doing"), words);
}

function select(item) {
  selected = item;
  picture = null;
  found = null;
  preview = null;
  shownOriginal = null;
  document.title = item ? `${item.name} · adpdeblur` : "adpdeblur";
  setText(byId("name"), item?.name);
  byId("name").title = item?.name ?? "";
  filmstrip.select(item?.id);
  stage.clear();
  plot.clear();
  panel.clear();
  viewing.clear();
  showStatus();
  if (item) {
    reload();
  } else {
    nextRefresh();
    setActivity(null);
    panel.showNotice("There are no pictures", "They have been moved or deleted. Any that are put back will appear here.");
  }
}

async function reload() {
  if (!selected) return;
  const signal = nextRefresh();
  needsReload = false;
  if (!picture) setActivity("Opening");
  try {
    await changes.sent;
    signal.throwIfAborted();
    show(await askAbout("select", { signal }));
  } catch (error) {
    if (isAboutTheFile(error, signal)) panel.showNotice("This file cannot be opened", error.message);
  }
}

/** Deals with every other failure. */
function isAboutTheFile(error, signal) {
  if (signal.aborted) return false;
  setActivity(null);
  if (!["offline", "outdated", "cancelled"].includes(error.kind)) return true;
  needsReload = true;
  return false;
}

function change(wanted) {
  if (!picture) return;
  panel.showHint(null);
  changes.send(picture.id, wanted);
}

function onSaved(described) {
  if (described.id === selected?.id && !changes.areUnderWay) show(described);
}

function onChangeFailure(id, error) {
  if (id !== selected?.id) return;
  if (error.kind === "refused") panel.showHint(error.message);
  needsReload = true;
}

async function show(described) {
  const signal = nextRefresh();
  const searchOf = (each) => each && [each.choices.find_in, each.choices.only, each.choices.background];
  const resultOf = (each) => each && [each.choices, each.box, each.position];
  if (!isSame(searchOf(described), searchOf(picture))) {
    found = null;
    panel.showBlurs([]);
  }
  const hasMoved = !isSame(described.position, picture?.position);
  if (hasMoved || !found) panel.showBlur(null);
  if (hasMoved && found) found = { ...found, blurs: [], points: found.points && [] }; // they were of another plane
  if (!isSame(resultOf(described), resultOf(picture))) {
    preview = null;
    panel.clearPreview();
  }
  picture = described;
  panel.showNotice(null);
  panel.showPicture(picture);
  showOverlays();
  viewing.showAxes(picture);
  viewing.showShading(picture.shading);
  showStatus();
  try {
    if (picture.trace) plot.show(picture.trace, picture.box, picture.size);
    else await showOriginal(picture.shading.levels, signal);
    await showBlurs(signal);
    await showPreview(signal);
    setActivity(null);
    await showCrops(signal);
  } catch (error) {
    if (!isAboutTheFile(error, signal)) return;
    stage.showPreview(null);
    panel.showPreviewFailure(error.message);
  }
}

async function showOriginal(levels, signal) {
  const { position, size, box, choices } = picture;
  if (!isSame({ position, levels }, shownOriginal)) {
    const source = await decode(await askAbout("original", { body: { position, levels }, signal }), signal);
    shownOriginal = { position, levels };
    preview = null; // it was of another plane, or between other levels
    stage.show(source, size);
  }
  stage.setBox(box);
  stage.setArea(choices.only ?? choices.find_in, choices.only ? "Only here" : "Measured here");
}

async function showBlurs(signal) {
  setActivity("Finding the blur");
  if (!found) await pause(SETTLING, signal);
  found = await askAbout("find", { signal });
  panel.showBlurs(found.blurs, picture.choices.candidate, (candidate) => change({ choices: { candidate } }));
  panel.showBlur(chosenBlur(), [...picture.warnings, ...found.warnings]);
  showOverlays();
}

const chosenBlur = () => found?.blurs.find((each) => each.candidate === picture.choices.candidate);

async function showPreview(signal) {
  setActivity("Restoring");
  const made = await askAbout("preview", { signal });
  if (made.image) {
    await decode(made.image, signal);
    await showOriginal(made.shading.levels, signal); // the levels now hold the result too
    picture.shading = made.shading;
    viewing.showShading(made.shading);
  }
  if (made.is_withheld) await showBlurs(signal); // there is now a tile that shows it all the same
  preview = made;
  byId("show-residual").hidden = !made.residual;
  showOverlays();
  panel.showPreview(made, [...picture.warnings, ...found.warnings]);
}

/** They are at the usual settings, so a slider does not start them again. */
async function showCrops(signal) {
  const key = JSON.stringify([picture.box, shownOriginal]);
  const stale = [...byId("blurs").querySelectorAll(".crop")].filter((crop) => crop.dataset.key !== key);
  for (const crop of stale) {
    URL.revokeObjectURL(crop.src);
    crop.removeAttribute("src");
    delete crop.dataset.key;
  }
  for (const crop of stale) {
    const body = { candidate: JSON.parse(crop.dataset.candidate) };
    crop.src = await decode(await askAbout("crop", { body, signal }), signal);
    crop.dataset.key = key;
  }
}

const isOn = (id) => byId(id).ariaPressed === "true";

/** All that lies over the original. While a new preview is made, the last one stays. */
function showOverlays() {
  if (!picture) return;
  const map = isOn("show-map") ? chosenBlur()?.map : null;
  const [first, , count] = picture.box;
  const isInView = ({ x }) => !picture.trace || (x >= first && x <= first + count - 1);
  const points = isOn("show-points") ? found?.points?.filter(isInView) : null;
  const residual = isOn("show-residual") ? preview?.residual : null;
  if (picture.trace) {
    plot.showOverlays(preview?.trace, residual?.trace, points ?? []);
  } else {
    stage.showMap(map);
    stage.showPoints(points ?? []);
    if (preview) stage.showPreview((residual ?? preview).image, preview.box, residual ? "Residual" : "After");
  }
  byId("show-points").hidden = !found?.points;
  panel.showLegends(map, residual, points);
}

function showStatus() {
  if (!status) return;
  const own = status.selected?.id === selected?.id ? status.selected : null;
  const verdict = pictures.find((each) => each.id === selected?.id)?.verdict;
  panel.showStatus(status, pictures, verdict, picture !== null);
  panel.showExport(picture?.export, picture && own?.error);
  const share = status.trying?.share;
  if (activity && activity !== "Opening") setText(byId("doing"), share ? `${activity} · ${percent(share)}` : activity);
}

function takeList(list) {
  const at = pictures.findIndex((each) => each.id === selected?.id);
  const place = selected?.place ?? status.last_selected;
  pictures = list;
  filmstrip.update(list);
  const item = list.find((each) => each.place === place) ?? list[clamp(at, 0, list.length - 1)] ?? null;
  if (item?.id !== selected?.id || !item) select(item);
}

async function poll() {
  for (let missed = 0; ; await pause(POLL)) {
    const [asked, count, wasSettled] = [picture, changes.count, !changes.areUnderWay];
    const inView = [...(selected ? [selected.id] : []), ...filmstrip.inView];
    try {
      status = await ask("status", { body: { selected: selected?.id, in_view: inView, known: status?.edition } });
    } catch {
      if (++missed >= MISSED_POLLS) panel.showOffline(true);
      continue;
    }
    missed = 0;
    panel.showOffline(false);
    if (status.pictures) takeList(status.pictures);
    // An answer that crossed with a change of ours may be from before it.
    const isFresh = picture && picture === asked && wasSettled && count === changes.count;
    if (isFresh && status.selected) {
      picture.export = status.selected.export;
      needsReload ||= status.selected.revision !== picture.revision;
    }
    // Only the tab in front starts again, or two tabs would keep cancelling each other's previews.
    if (needsReload && status.selected && (document.hasFocus() || !status.trying)) reload();
    showStatus();
  }
}

async function startExport(path) {
  await changes.sent;
  panel.showHint(null);
  try {
    await ask(path);
  } catch (error) {
    panel.showHint(`Nothing was exported. ${error.message}`);
  }
}

/** On the box where it is already, the button switches the area off. */
function setArea(name) {
  if (!picture || !stage.box) return;
  const box = isSame(picture.choices[name], stage.box) ? null : stage.box;
  change({ choices: { find_in: null, only: null, [name]: box } });
}

function selectNext(isWanted, step = 1) {
  const at = pictures.findIndex((each) => each.id === selected?.id);
  const onwards = [...pictures.slice(at + 1), ...pictures.slice(0, Math.max(at, 0))];
  const item = isWanted ? onwards.find(isWanted) : pictures[at + step];
  if (item) select(item);
}

const BUTTONS = {
  "tool-box": () => stage.setPans(false),
  "tool-pan": () => stage.setPans(true),
  fit: () => stage.fit(),
  actual: () => stage.actual(),
  whole: () => change({ box: [0, 0, ...picture.size] }),
  "find-in": () => setArea("find_in"),
  only: () => setArea("only"),
  background: () => change({ choices: { background: !picture.choices.background } }),
  "remove-area": () => change({ choices: { find_in: null, only: null } }),
  reset: () => change({ choices: { strength: 1, smooth: 1, grain: null, candidate: null } }),
  export: () => startExport(`pictures/${selected.id}/export`),
  "export-all": () => startExport("export"),
  cancel: () => ask("export", { method: "DELETE" }).catch(() => {}), // the poll reports a server that is gone
  copy: async () => {
    await changes.sent;
    await navigator.clipboard.writeText(picture.command);
  },
};
for (const id of ["show-map", "show-residual", "show-points"]) {
  BUTTONS[id] = () => {
    byId(id).ariaPressed = !isOn(id);
    showOverlays();
  };
}
for (const [kind, isOfKind] of Object.entries(panel.KINDS)) BUTTONS[`next-${kind}`] = () => selectNext(isOfKind);
const KEYS = {
  b: "tool-box",
  h: "tool-pan",
  f: "fit",
  1: "actual",
  w: "whole",
  m: "show-map",
  r: "show-residual",
  p: "show-points",
  e: "export",
};
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function onKey(event) {
  const { target, key } = event;
  if (event.ctrlKey || event.metaKey || target.matches("input[type=number], select")) return;
  if (key === " " && target.matches("button:not(.frame), summary")) return;
  const arrow = target.type === "range" ? null : ARROWS[key];
  if (key === " ") stage.hold(true);
  else if (arrow && (event.shiftKey || event.altKey)) stage.nudge(arrow, event.altKey);
  else if (arrow?.[0]) selectNext(null, arrow[0]);
  else if (arrow && viewing.hasDepth()) viewing.stepDepth(arrow[1]);
  else if (["+", "=", "-"].includes(key)) stage.zoomBy(key === "-" ? 0.8 : 1.25);
  else if (key.toLowerCase() === "n") selectNext((each) => panel.KINDS.blurred(each) || panel.KINDS.failed(each));
  else if (KEYS[key.toLowerCase()]) byId(KEYS[key.toLowerCase()]).click();
  else return;
  event.preventDefault();
}

for (const [id, act] of Object.entries(BUTTONS)) byId(id).addEventListener("click", act);
panel.onSliders((choices) => change({ choices }));
viewing.onChange(change);
addEventListener("keydown", onKey);
addEventListener("keyup", (event) => event.key === " " && stage.hold(false));
addEventListener("blur", () => stage.hold(false));
// A button that the mouse has pressed gives the focus back, so that Space still holds the original.
addEventListener("click", (event) => event.detail && event.target.closest("button, summary")?.blur());
poll();
