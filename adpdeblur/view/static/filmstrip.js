// The row of pictures. Only the frames in view exist, so its length does not matter.

import { element } from "./dom.js";

const PITCH = 118;

export class Filmstrip {
  #frames = new Map();
  #verdicts = [];
  #exported = {};
  #selected = 0;

  constructor(strip, names, onSelect) {
    Object.assign(this, { strip, names, onSelect });
    const end = element("div", "end");
    end.style.left = `${names.length * PITCH + 10}px`;
    strip.append(end);
    strip.addEventListener("scroll", () => this.#draw());
    strip.addEventListener("wheel", (event) => strip.scrollBy(event.deltaY, 0), { passive: true });
    new ResizeObserver(() => this.#draw()).observe(strip);
  }

  get inView() {
    const first = Math.floor(this.strip.scrollLeft / PITCH);
    const count = Math.min(Math.ceil(this.strip.clientWidth / PITCH) + 1, this.names.length - first);
    return Array.from({ length: Math.max(count, 0) }, (_, index) => first + index);
  }

  update(verdicts, exported) {
    [this.#verdicts, this.#exported] = [verdicts, exported];
    this.#draw();
  }

  select(number) {
    const hadFocus = this.strip.contains(document.activeElement);
    const [left, right] = [number * PITCH, (number + 1) * PITCH + 10 - this.strip.clientWidth];
    this.#selected = number;
    this.strip.scrollLeft = Math.min(Math.max(this.strip.scrollLeft, right), left);
    this.#draw();
    if (hadFocus) this.#frames.get(number)?.focus();
  }

  #frame(number) {
    const name = this.names[number];
    const parts = [element("span", "thumbnail"), element("span", "name", name), element("span", "verdict")];
    const frame = Object.assign(element("button", "frame", ...parts), { title: name, role: "option" });
    frame.style.left = `${number * PITCH}px`;
    frame.addEventListener("click", () => this.onSelect(number));
    this.strip.append(frame);
    return frame;
  }

  #draw() {
    const wanted = new Set([...this.inView, this.#selected]);
    for (const [number, frame] of this.#frames) {
      if (!wanted.has(number) && this.#frames.delete(number)) frame.remove();
    }
    for (const number of wanted) {
      if (!this.#frames.has(number)) this.#frames.set(number, this.#frame(number));
      const [frame, verdict] = [this.#frames.get(number), this.#verdicts[number]];
      frame.ariaSelected = number === this.#selected;
      frame.tabIndex = number === this.#selected ? 0 : -1;
      frame.lastChild.textContent = (verdict ?? "…") + (this.#exported[number]?.output ? " ✓" : "");
      if (verdict && frame.dataset.verdict !== verdict) {
        frame.dataset.verdict = verdict;
        if (verdict !== "failed") frame.firstChild.style.backgroundImage = `url("files/${number}/thumbnail")`;
      }
    }
  }
}
