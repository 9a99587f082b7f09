// A signal and its restoration as lines. A trace is [places, values], and a value is null where there is none.

import { byId, clamp, rounded, svgElement } from "./dom.js";

const MARGIN = { left: 70, right: 20, top: 36, bottom: 44 };
const LEAST_SAMPLES = 8;
const LABELS = { before: "— Before", after: "— After", residual: "— Residual" };

/** Round numbers between the two. */
function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => Number(((first + at) * step).toPrecision(12)));
}

export class Plot {
  #traces = {};
  #points = [];
  #box = null;
  #length = 0;

  /** `onBox` hears of a stretch of samples that was dragged over, as [first, 0, count, 1]. */
  constructor(onBox) {
    this.onBox = onBox;
    this.frame = byId("plot");
    this.frame.addEventListener("pointerdown", (event) => this.#drag(event));
    this.frame.addEventListener("dblclick", () => onBox([0, 0, this.#length, 1]));
    new ResizeObserver(() => this.#draw()).observe(this.frame);
  }

  clear() {
    this.frame.hidden = true;
    this.#box = null;
  }

  show(before, box, [length]) {
    this.#traces = { before };
    this.#box = box;
    this.#length = length;
    this.frame.hidden = false;
    this.#draw();
  }

  /** The result's traces, and the lines that were weighed for the PSF. Any may be missing. */
  showOverlays(after, residual, points) {
    this.#traces = { before: this.#traces.before, ...(after && { after }), ...(residual && { residual }) };
    this.#points = points;
    this.#draw();
  }

  get #width() {
    return this.frame.clientWidth - MARGIN.left - MARGIN.right;
  }

  #drag(down) {
    const left = this.frame.getBoundingClientRect().left;
    const [first, , count] = this.#box;
    const sampleAt = (event) => Math.round(first + (count - 1) * clamp((event.clientX - left - MARGIN.left) / this.#width, 0, 1));
    const band = svgElement("rect", { class: "band", y: 0, height: "100%", width: 0 });
    const dragging = new AbortController();
    const { signal } = dragging;
    const move = (event) => {
      band.setAttribute("x", Math.min(down.clientX, event.clientX) - left);
      band.setAttribute("width", Math.abs(down.clientX - event.clientX));
      this.frame.firstChild.append(band);
    };
    const end = (event) => {
      dragging.abort();
      band.remove();
      const ends = [sampleAt(down), sampleAt(event)];
      const samples = Math.abs(ends[1] - ends[0]) + 1;
      if (samples >= LEAST_SAMPLES && Math.abs(down.clientX - event.clientX) > 5) this.onBox([Math.min(...ends), 0, samples, 1]);
    };
    addEventListener("pointermove", move, { signal });
    addEventListener("pointerup", end, { signal });
  }

  #draw() {
    if (!this.#box) return;
    const [first, , count] = this.#box;
    const last = first + Math.max(count - 1, 1);
    const values = Object.values(this.#traces).flatMap(([, own]) => own.filter((value) => value !== null));
    const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
    const spare = 0.04 * (most - least) || Math.abs(most) || 1;
    const [low, high] = [least - spare, most + spare];
    const bottom = this.frame.clientHeight - MARGIN.bottom;
    const x = (place) => MARGIN.left + (this.#width * (place - first)) / (last - first);
    const y = (value) => bottom - ((bottom - MARGIN.top) * (value - low)) / (high - low);
    const text = (at, words, anchor, kind = "") => svgElement("text", { x: at[0], y: at[1], "text-anchor": anchor, class: kind }, words);

    const parts = [text([x((first + last) / 2), bottom + 36], "Sample. Drag to zoom in, and double-click for all.", "middle")];
    for (const value of ticks(low, high, 6)) {
      parts.push(svgElement("path", { class: "grid", d: `M${x(first)} ${y(value)}H${x(last)}` }));
      parts.push(text([x(first) - 8, y(value) + 4], rounded(value), "end"));
    }
    for (const place of ticks(first, last, 8).filter(Number.isInteger)) {
      parts.push(svgElement("path", { class: "grid", d: `M${x(place)} ${bottom}V${MARGIN.top}` }));
      parts.push(text([x(place), bottom + 16], place, "middle"));
    }
    for (const point of this.#points) {
      parts.push(svgElement("path", { class: point.used ? "point used" : "point", d: `M${x(point.x)} ${bottom}V${MARGIN.top}` }));
    }
    for (const [number, [name, [places, own]]] of Object.entries(this.#traces).entries()) {
      const step = (value, at) => (value === null ? "" : `${at && own[at - 1] !== null ? "L" : "M"}${x(places[at])} ${y(value)}`);
      parts.push(svgElement("path", { class: name, d: own.map(step).join("") }));
      parts.push(text([x(first) + 80 * number, 22], LABELS[name], "start", name));
    }
    this.frame.firstChild.replaceChildren(...parts);
  }
}
