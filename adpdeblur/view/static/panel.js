// The controls and the words beside the picture, and the row of blurs below it.

import { byId, element } from "./dom.js";

export const USUAL = { find_in: null, only: null, candidate: null, strength: 1, smooth: 1, grain: null };

const percent = (share) => `${Math.round(100 * share)}%`;
// Each slider's position for a choice, its choice for a position, and its words.
const SLIDERS = {
  strength: [(value) => value, (at) => at, percent],
  smooth: [Math.log2, (at) => Number((2 ** at).toFixed(2)), (value) => `${value}×`],
  grain: [(value) => value ?? 0.3, (at) => at, (value) => (value === null ? "auto" : percent(value))],
};

export function onSliders(change) {
  for (const [name, [, choiceAt, words]] of Object.entries(SLIDERS)) {
    const slider = byId(name);
    const choice = () => choiceAt(slider.valueAsNumber);
    slider.addEventListener("input", () => slider.previousElementSibling.replaceChildren(words(choice())));
    slider.addEventListener("change", () => change({ [name]: choice() }));
  }
}

export function showChoices(choices) {
  for (const [name, [positionOf, , words]] of Object.entries(SLIDERS)) {
    byId(name).value = positionOf(choices[name]);
    byId(name).previousElementSibling.value = words(choices[name]);
  }
  byId("find-in").ariaPressed = Boolean(choices.find_in);
  byId("only").ariaPressed = Boolean(choices.only);
}

export function showWords({ found = "", prospect = "", warnings = [], command = "" }) {
  byId("found").textContent = found;
  byId("prospect").textContent = prospect;
  byId("command").textContent = command;
  byId("copy").disabled = !command;
  const inOurWords = (text) => text.replace("--find-in", "“Measure here”");
  byId("warnings").replaceChildren(...[...new Set(warnings)].map((text) => element("li", "", inOurWords(text))));
}

/** Returns the places for their crops. */
export function showBlurs(blurs, chosen, choose, whileEmpty = "") {
  const tiles = blurs.map((blur) => {
    const gain = blur.expected_gain ? `${blur.expected_gain > 0 ? "+" : "−"}${Math.abs(blur.expected_gain).toFixed(1)} dB` : "";
    const kernel = Object.assign(element("img", ""), { src: blur.kernel, alt: "Its kernel" });
    const head = element("span", "head", kernel, blur.candidate ? gain : `Best ${gain}`);
    const tile = element("button", "blur", element("span", "crop"), head, element("span", "words", blur.words));
    tile.addEventListener("click", () => {
      for (const each of tiles) each.ariaChecked = each === tile;
      choose(blur.candidate);
    });
    return Object.assign(tile, { role: "radio", ariaChecked: blur.candidate === chosen, title: blur.words });
  });
  byId("blurs").dataset.empty = whileEmpty;
  byId("blurs").replaceChildren(...tiles);
  return tiles.map((tile) => tile.firstChild);
}

export function showNotice(title, text) {
  byId("notice").hidden = !title;
  [byId("notice").firstChild.textContent, byId("notice").lastChild.textContent] = [title, text];
}

function counted(names, order) {
  const counts = order.map((name) => [names.filter((each) => each === name).length, name]);
  return counts.flatMap(([count, name]) => (count ? `${count} ${name ?? "to be looked at"}` : [])).join(" · ");
}

export function showStatus({ verdicts, exporting, exported, latest }, number, wasCancelled) {
  byId("verdict").textContent = byId("verdict").dataset.verdict = verdicts[number] ?? "";
  byId("totals").textContent = counted(verdicts, ["blurred", "sharp", "unsure", "failed", null]);
  byId("export-all").disabled = Boolean(exporting) || verdicts.every((each) => each === "sharp" || each === "failed");
  byId("export").disabled = Boolean(exporting) || verdicts[number] === "failed";
  byId("exporting").hidden = !exporting;
  if (exporting) {
    const count = exporting.total > 1 ? `${exporting.done + 1} of ${exporting.total} · ` : "";
    byId("exporting").firstChild.textContent = count + exporting.stage;
    byId("exporting").querySelector("progress").value = exporting.share ?? 0;
  }
  const outcomes = counted(latest.map((each) => exported[each].outcome), ["sharpened", "sharp", "unsure", "failed"]);
  const said = [wasCancelled ? "Export cancelled" : outcomes && "Export finished", outcomes].filter(Boolean).join(": ");
  byId("exported").textContent = exporting ? "" : said;
  const own = exported[number];
  byId("written").dataset.verdict = own?.error ? "failed" : "";
  byId("written").textContent = own ? (own.error ?? `Written to ${own.output}`) : "";
}
