// The row of pictures. Only the frames in view exist, so its length does not matter.

import { element, setText } from "./dom.js";

const PITCH = 118; // px
const LETTERS = 16; // of a name that fit a frame
const MARKS = { current: "✓ exported", outdated: "outdated", foreign: "other result", edited: "edited", failed: "export failed" };

/** The stretch of a long name in which it differs from its neighbours. */
function shorten(name, neighbours) {
  const letters = [...name];
  if (letters.length <= LETTERS) return name;
  const firstDifference = (other) => {
    const theirs = [...other];
    return letters.findIndex((letter, at) => letter !== theirs[at]);
  };
  const differsAt = Math.max(0, ...neighbours.map(firstDifference));
  const start = differsAt < LETTERS - 3 ? 0 : Math.min(differsAt - 6, letters.length - LETTERS + 1);
  return start ? `…${letters.slice(start).join("")}` : name;
}

export class Filmstrip {
  #pictures = [];
  #frames = new Map();
  #selected = null;
  #end = element("div", "end");

  constructor(strip, onSelect) {
    Object.assign(this, { strip, onSelect });
    strip.append(this.#end);
    strip.addEventListener("scroll", () => this.#draw());
    strip.addEventListener("wheel", (event) => strip.scrollBy(event.deltaY, 0), { passive: true });
    new ResizeObserver(() => this.select(this.#selected)).observe(strip);
  }

  /** The ids of the pictures. */
  get inView() {
    const first = Math.floor(this.strip.scrollLeft / PITCH);
    return this.#pictures.slice(first, first + Math.ceil(this.strip.clientWidth / PITCH) + 1).map((each) => each.id);
  }

  update(pictures) {
    this.#pictures = pictures;
    this.#end.style.left = `${pictures.length * PITCH + 10}px`;
    this.#draw();
  }

  select(id) {
    const hadFocus = this.strip.contains(document.activeElement);
    const left = PITCH * this.#pictures.findIndex((each) => each.id === id);
    this.#selected = id;
    this.strip.scrollLeft = Math.min(Math.max(this.strip.scrollLeft, left + PITCH + 10 - this.strip.clientWidth), left);
    this.#draw();
    if (hadFocus) this.#frames.get(id)?.focus();
  }

  #addFrame(id) {
    const parts = ["thumbnail", "name", "verdict", "mark"].map((kind) => element("span", kind));
    const frame = Object.assign(element("button", "frame", ...parts), { role: "option" });
    frame.addEventListener("click", () => this.onSelect(this.#pictures.find((each) => each.id === id)));
    this.strip.append(frame);
    this.#frames.set(id, frame);
    return frame;
  }

  #draw() {
    const wanted = new Set([...this.inView, this.#selected]);
    const drawn = new Set();
    for (const [at, { id, name, verdict, mark }] of this.#pictures.entries()) {
      if (!wanted.has(id)) continue;
      drawn.add(id);
      const frame = this.#frames.get(id) ?? this.#addFrame(id);
      const [thumbnail, label, verdictLabel, markLabel] = frame.children;
      const neighbours = [this.#pictures[at - 1], this.#pictures[at + 1]].filter(Boolean).map((each) => each.name);
      const isSelected = id === this.#selected;
      Object.assign(frame, { title: name, ariaSelected: isSelected, tabIndex: isSelected ? 0 : -1 });
      frame.style.left = `${at * PITCH}px`;
      frame.dataset.verdict = verdict ?? "";
      setText(label, shorten(name, neighbours));
      setText(verdictLabel, verdict ?? "…");
      setText(markLabel, MARKS[mark]);
      markLabel.dataset.standing = mark;
      if (verdict && !["failed", "signal"].includes(verdict)) thumbnail.style.backgroundImage = `url("pictures/${id}/thumbnail")`;
    }
    for (const [id, frame] of this.#frames) {
      if (drawn.has(id)) continue;
      frame.remove();
      this.#frames.delete(id);
    }
  }
}
