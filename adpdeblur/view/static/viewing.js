// Which plane of a file is shown, and between which black and white. Neither changes a result.

import { byId, element, rounded, setText } from "./dom.js";

let change;
let position = null;
let shading = null;

export function clear() {
  byId("axes").replaceChildren();
  delete byId("axes").dataset.key;
  position = null;
  shading = null;
}

function axisControl({ key, label, count, names }) {
  const control = names
    ? element("select", "", ...names.map((name, at) => new Option(name, at)))
    : Object.assign(element("input", ""), { type: "range", min: 0, max: count - 1 });
  control.id = `axis-${key}`;
  control.addEventListener("input", () => {
    position = { ...position, [key]: Number(control.value) };
    change({ position });
  });
  return element("label", names ? "named" : "", label, control, ...(names ? [] : [element("output", "")]));
}

export function showAxes(picture) {
  position = picture.position;
  const key = JSON.stringify(picture.axes);
  if (byId("axes").dataset.key !== key) {
    byId("axes").dataset.key = key;
    byId("axes").replaceChildren(...picture.axes.map(axisControl));
  }
  for (const { key, count, names } of picture.axes) {
    const control = byId(`axis-${key}`);
    control.value = position[key];
    if (!names) setText(control.nextSibling, `${position[key] + 1} of ${count}`);
  }
}

export const hasDepth = () => byId("axis-depth") !== null;

export function stepDepth(step) {
  byId("axis-depth").stepUp(step);
  byId("axis-depth").dispatchEvent(new Event("input"));
}

/** The edge of the histogram that lies nearest to a value. */
function edgeAt(value) {
  const distances = shading.histogram.edges.map((edge) => Math.abs(edge - value));
  return distances.indexOf(Math.min(...distances));
}

/** The counts on a logarithmic scale, as a path in the histogram's box of one unit a bin. */
function outline(counts) {
  if (!counts) return "";
  const top = Math.log1p(Math.max(...counts, 1));
  return `M0 1${counts.map((count, at) => `V${1 - Math.log1p(count) / top}H${at + 1}`).join("")}V1`;
}

export function showShading(given) {
  byId("shading").hidden = !given;
  if (!given) return;
  if (!shading) byId("shading").open = !given.is_plain;
  const isAnotherChannel = given.key !== shading?.key;
  shading = given;
  const { levels, histogram } = shading;
  const bins = histogram.before.length;
  byId("histogram").setAttribute("viewBox", `0 0 ${bins} 1`);
  byId("counts-before").setAttribute("d", outline(histogram.before));
  byId("counts-after").setAttribute("d", outline(histogram.after));
  byId("shown-range").setAttribute("x", edgeAt(levels.black));
  byId("shown-range").setAttribute("width", Math.max(edgeAt(levels.white) - edgeAt(levels.black), 0.5));
  for (const name of ["black", "white"]) {
    Object.assign(byId(`${name}-slider`), { max: bins, value: edgeAt(levels[name]) });
    if (isAnotherChannel || document.activeElement !== byId(name)) byId(name).value = rounded(levels[name]);
  }
  byId("curve").value = levels.curve;
  byId("auto-levels").disabled = !shading.is_chosen;
}

function setLevels(wanted) {
  const levels = { ...shading.levels, ...wanted };
  if (levels.black < levels.white) {
    shading.levels = levels;
    change({ levels: { [shading.key]: levels } });
    return;
  }
  for (const name of ["black", "white"]) byId(name).value = rounded(shading.levels[name]);
  showShading(shading);
}

export function onChange(act) {
  change = act;
  for (const name of ["black", "white"]) {
    const slider = byId(`${name}-slider`);
    slider.addEventListener("input", () => setLevels({ [name]: shading.histogram.edges[slider.valueAsNumber] }));
    byId(name).addEventListener("change", () => setLevels({ [name]: byId(name).valueAsNumber }));
  }
  byId("curve").addEventListener("input", () => setLevels({ curve: byId("curve").value }));
  byId("auto-levels").addEventListener("click", () => change({ levels: { [shading.key]: null } }));
}
