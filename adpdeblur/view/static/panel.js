// The controls and the words beside the picture, the row of blurs below it, and the bar of totals.

import { byId, element, percent, rounded, setList, setText } from "./dom.js";

// What the totals count, and lead to.
export const KINDS = {
  blurred: (each) => each.verdict === "blurred",
  unsure: (each) => each.verdict === "unsure",
  measured: (each) => each.verdict === "measured",
  sharp: (each) => each.verdict === "sharp",
  failed: (each) => each.verdict === "failed" || each.mark === "failed",
};

const SLIDERS = {
  strength: { positionOf: (value) => value, valueAt: (at) => at, words: percent },
  smooth: { positionOf: Math.log2, valueAt: (at) => Number((2 ** at).toFixed(2)), words: (value) => `${value}×` },
  grain: {
    positionOf: (value) => value ?? 0.3,
    valueAt: (at) => at,
    words: (value) => (value === null ? "auto" : percent(value)),
  },
};

const STANDINGS = {
  none: () => "",
  current: ({ output }) => `Written to ${output}`,
  outdated: ({ output }) => `${output} was made with other settings. Export to bring it up to date.`,
  foreign: ({ output, differences }) =>
    `${output} was made with ${differences.join(", ") || "options that the page lacks"}. “Export” replaces it.`,
  edited: ({ output }) => `${output} has been changed since it was written.`,
};

const sentence = (text) => (text ? text[0].toUpperCase() + text.slice(1) : "");
const inOurWords = (text) =>
  text.replaceAll("--find-in", "“Measure here”").replaceAll("add --force", "start adpdeblur view with --force");

export function onSliders(change) {
  for (const [name, { valueAt, words }] of Object.entries(SLIDERS)) {
    const slider = byId(name);
    slider.addEventListener("input", () => setText(slider.previousElementSibling, words(valueAt(slider.valueAsNumber))));
    slider.addEventListener("change", () => change({ [name]: valueAt(slider.valueAsNumber) }));
  }
}

export function clear() {
  for (const id of ["size", "command"]) setText(byId(id), "");
  byId("controls").hidden = true;
  byId("controls").disabled = true;
  showNotice(null);
  showHint(null);
  showBlurs([]);
  showBlur(null);
  clearPreview();
  showLegends();
  byId("show-residual").hidden = true;
}

/** What the server knows with no search. */
export function showPicture({ choices, command, size, trace, takes_areas }) {
  byId("controls").hidden = false;
  byId("controls").disabled = false;
  setText(byId("size"), trace ? `${size[0]} samples` : size.join(" × "));
  for (const [name, { positionOf, words }] of Object.entries(SLIDERS)) {
    if (byId(name).matches(":active")) continue;
    byId(name).value = positionOf(choices[name]);
    setText(byId(name).previousElementSibling, words(choices[name]));
  }
  for (const [id, choice] of [["find-in", choices.find_in], ["only", choices.only], ["background", choices.background]]) {
    byId(id).ariaPressed = Boolean(choice);
    byId(id).hidden = !takes_areas;
  }
  byId("grain").parentElement.hidden = !takes_areas;
  byId("remove-area").hidden = !(choices.find_in || choices.only);
  document.body.classList.toggle("signal", Boolean(trace));
  setText(byId("command"), command);
}

export function clearPreview() {
  for (const id of ["outcome", "gain", "preview-failure"]) setText(byId(id), "");
}

export function showBlur(blur, warnings = []) {
  byId("found").hidden = !blur;
  if (blur) byId("found").firstChild.src = blur.kernel;
  setText(byId("found").lastChild, sentence(blur?.words));
  byId("show-map").hidden = !blur?.map;
  setList(byId("warnings"), warnings.map(inOurWords));
}

/** `known` are the warnings about the whole picture. Of a large one, the preview knows only the box's surroundings. */
export function showPreview({ outcome, gain, fit, warnings, is_whole }, known) {
  const located = (words) => (words && !is_whole ? `around the box: ${words.replace("of the picture", "of it")}` : words);
  clearPreview();
  setText(byId("outcome"), sentence(outcome));
  setText(byId("gain"), sentence(located(gain ?? fit)));
  const own = warnings.filter((text) => !known.includes(text)).map(located);
  setList(byId("warnings"), [...known, ...own].map(inOurWords));
}

export function showPreviewFailure(message) {
  setText(byId("preview-failure"), `There is no preview. ${message}`);
}

export function showLegends(map, residual, points) {
  const reach = residual?.reach && rounded(residual.reach, 3);
  setText(byId("residual-legend"), reach ? `Mid-grey is 0, black −${reach} and white +${reach}.` : "");
  const used = points?.filter((point) => point.used).length;
  setText(byId("points-legend"), points ? `Here: ${used} used (green), and ${points.length - used} left out (dashed).` : "");
  byId("legend").hidden = !map;
  if (!map) return;
  setText(byId("legend").firstChild, `${map.shortest} px`);
  setText(byId("legend").lastChild, `${map.longest} px`);
}

/** How a runner-up fared against the best in the search's quick trials. */
function standingOf(blur, best) {
  if (blur === best) return "Best";
  if (blur.is_withheld) return "Withheld";
  if (blur.expected_gain === null || best.expected_gain === null) return "";
  const loss = best.expected_gain - blur.expected_gain;
  return loss < 0.05 ? "As good" : `${loss.toFixed(1)} dB less`;
}

function blurTile(blur, best, choose) {
  const kernel = Object.assign(element("img", ""), { src: blur.kernel, alt: "" });
  const crop = Object.assign(element("img", "crop"), { alt: "" });
  crop.dataset.candidate = blur.candidate;
  const head = element("span", "head", kernel, standingOf(blur, best));
  const tile = element("button", "blur", crop, head, element("span", "words", sentence(blur.words)));
  tile.addEventListener("click", () => choose(blur.candidate));
  return Object.assign(tile, { role: "radio", title: `${sentence(blur.words)}. Shown at the usual settings` });
}

/** There is no row where there is nothing to choose. */
export function showBlurs(blurs, chosen, choose) {
  const row = byId("blurs");
  const key = JSON.stringify(blurs.map((blur) => [blur.kernel, blur.is_withheld]));
  if (row.dataset.key !== key) {
    row.dataset.key = key;
    row.replaceChildren(...(blurs.length > 1 ? blurs.map((blur) => blurTile(blur, blurs[0], choose)) : []));
  }
  for (const [at, tile] of [...row.children].entries()) tile.ariaChecked = blurs[at].candidate === chosen;
}

export function showNotice(title, text) {
  byId("notice").hidden = !title;
  setText(byId("notice").firstChild, title);
  setText(byId("notice").lastChild, text);
}

/** Why the last click did nothing. */
export function showHint(text) {
  setText(byId("hint"), text);
}

export function showOffline(isOffline) {
  byId("offline").hidden = !isOffline;
  if (!isOffline) return;
  for (const id of ["export", "export-all"]) byId(id).disabled = true;
  for (const id of ["busy", "exporting"]) byId(id).hidden = true;
}

/** `facts` are what the server says of the picture's result. `lookError` is why it has no verdict. */
export function showExport(facts, lookError) {
  const failure = facts?.error ? `The export failed. ${inOurWords(facts.error)}` : lookError;
  setText(byId("failure"), failure);
  byId("written").dataset.standing = facts?.standing ?? "none";
  const outcome = facts?.outcome ? `\n${sentence(facts.outcome)}` : "";
  setText(byId("written"), facts ? STANDINGS[facts.standing](facts) + outcome : "");
  const shownAlready = [...byId("warnings").children].map((each) => each.textContent);
  const warnings = (facts?.warnings ?? []).map(inOurWords).filter((text) => !shownAlready.includes(text));
  setList(byId("export-warnings"), warnings);
}

function describeBatch({ status, counts }) {
  const parts = Object.entries(counts).map(([name, count]) => `${count} ${name}`);
  return `Last export${status === "cancelled" ? " was cancelled" : ""}: ${parts.join(", ") || "nothing written"}`;
}

export function showStatus({ exporting, batch, failure }, pictures, verdict, isOpen) {
  setText(byId("verdict"), verdict);
  byId("verdict").dataset.verdict = verdict ?? "";
  for (const [kind, isOfKind] of Object.entries(KINDS)) {
    const count = pictures.filter(isOfKind).length;
    byId(`next-${kind}`).hidden = !count;
    setText(byId(`next-${kind}`), `${count} ${kind}`);
  }
  const unseen = pictures.filter((each) => !each.verdict).length;
  setText(byId("unseen"), unseen ? `${unseen} to be looked at` : "");
  setText(byId("trouble"), failure);

  const isRunning = batch?.status === "running";
  byId("export").disabled = isRunning || !isOpen;
  byId("export-all").disabled = isRunning || pictures.every((each) => ["sharp", "failed"].includes(each.verdict));
  byId("export-all").hidden = byId("filmstrip").hidden = pictures.length < 2;
  byId("exporting").hidden = !isRunning;
  const count = exporting?.total > 1 ? `${exporting.done + 1} of ${exporting.total} · ` : "";
  setText(byId("exporting").firstChild, exporting ? count + exporting.stage : "");
  byId("exporting").querySelector("progress").value = exporting?.share ?? 0;
  setText(byId("exported"), batch && !isRunning ? describeBatch(batch) : "");
  byId("exported").dataset.verdict = batch?.counts.failed ? "failed" : "";
}
