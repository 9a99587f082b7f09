// The picture, with pan and zoom, the box, and the wipe. Boxes are [x, y, width, height] in the picture's pixels.

import { byId, clamp, place } from "./dom.js";

const LEAST_BOX = 32;
const MOST_ZOOM = 16;

export class Stage {
  size = [1, 1];
  box = null;
  pans = false;
  #area = null;
  #scale = 1;
  #offset = [0, 0];
  #fits = true;
  #wipe = 0.5;

  constructor(onBox) {
    this.onBox = onBox;
    this.frame = byId("stage");
    this.frame.addEventListener("pointerdown", (event) => this.#drag(event));
    this.frame.addEventListener("contextmenu", (event) => event.preventDefault());
    this.frame.addEventListener("dblclick", (event) => (this.#fits ? this.actual(this.#inStage(event)) : this.fit()));
    this.frame.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-clamp(event.deltaY, -100, 100) / 400), this.#inStage(event));
    });
    byId("wipe").addEventListener("keydown", (event) => {
      const step = { ArrowLeft: -0.05, ArrowRight: 0.05, Home: -1, End: 1 }[event.key];
      if (!step) return;
      event.stopPropagation();
      this.#wipeTo(this.#wipe + step);
    });
    new ResizeObserver(() => (this.#fits ? this.fit() : this.#draw())).observe(this.frame);
  }

  show(source, size, keepsView) {
    this.size = size;
    byId("original").src = source;
    place(byId("original"), [0, 0, ...size]);
    byId("canvas").hidden = false;
    if (!keepsView) this.fit();
  }

  clear() {
    byId("canvas").hidden = true;
    this.setBox(null);
    this.setArea(null);
    this.showMap(null);
  }

  /** A preview of another box would be stale, so it goes. */
  setBox(box) {
    if (String(box) !== String(this.box)) this.showPreview(null);
    this.box = box;
    this.#draw();
  }

  setArea(area, label) {
    this.#area = area;
    byId("area").firstChild.textContent = label;
    this.#draw();
  }

  showPreview(source) {
    byId("preview").hidden = !source;
    byId("box").classList.toggle("waiting", !source);
    if (!source) return;
    byId("preview").src = source;
    place(byId("preview"), this.box);
  }

  showMap(blur) {
    byId("map").hidden = !blur;
    if (!blur) return;
    byId("map").src = blur.map;
    place(byId("map"), blur.map_box);
  }

  hold(isHeld) {
    this.frame.classList.toggle("held", isHeld);
    byId("held").hidden = !isHeld;
  }

  get #room() {
    return [this.frame.clientWidth, this.frame.clientHeight];
  }

  fit() {
    this.#scale = Math.min(...this.#room.map((side, axis) => Math.max(side - 24, 1) / this.size[axis]), 4);
    this.#fits = true;
    this.#draw();
  }

  /** Around this place, or else with the box in the middle. */
  actual(around) {
    this.zoomBy(1 / devicePixelRatio / this.#scale, around);
    if (!around) this.#centre();
  }

  zoomBy(factor, around = this.#room.map((side) => side / 2)) {
    const least = Math.min(1 / devicePixelRatio, ...this.#room.map((side, axis) => side / 2 / this.size[axis]));
    const scale = clamp(this.#scale * factor, least, MOST_ZOOM);
    this.#offset = this.#offset.map((at, axis) => around[axis] - ((around[axis] - at) * scale) / this.#scale);
    [this.#scale, this.#fits] = [scale, false];
    this.#draw();
  }

  /** Moves or resizes the box by a few steps. */
  nudge(steps, resizes) {
    if (!this.box) return;
    const box = this.box.map((value, index) => value + (index < 2 !== resizes) * steps[index % 2] * Math.ceil(24 / this.#scale));
    this.setBox(this.within(box));
    this.#centre();
    this.onBox(this.box);
  }

  within(box) {
    const sides = this.size.map((side, axis) => Math.round(clamp(box[2 + axis], Math.min(LEAST_BOX, side), side)));
    return [...sides.map((side, axis) => Math.round(clamp(box[axis], 0, this.size[axis] - side))), ...sides];
  }

  #centre() {
    if (!this.box) return;
    this.#offset = this.#room.map((side, axis) => side / 2 - this.#scale * (this.box[axis] + this.box[2 + axis] / 2));
    this.#draw();
  }

  #inStage(event) {
    const { left, top } = this.frame.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  #inPicture(event) {
    return this.#inStage(event).map((at, axis) => clamp((at - this.#offset[axis]) / this.#scale, 0, this.size[axis]));
  }

  #wipeTo(share) {
    this.#wipe = clamp(share, 0, 1);
    this.#draw();
  }

  #drag(down) {
    if (byId("canvas").hidden) return;
    const [start, offset, first] = [this.#inStage(down), this.#offset, this.#inPicture(down)];
    let drew = false;
    const wipe = (event) => this.#wipeTo((this.#inPicture(event)[0] - this.box[0]) / this.box[2]);
    const pan = (event) => {
      this.#offset = this.#inStage(event).map((at, axis) => offset[axis] + at - start[axis]);
      this.#draw();
    };
    const draw = (event) => {
      drew ||= Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) > 5;
      const last = this.#inPicture(event);
      const corner = last.map((at, axis) => Math.min(at, first[axis]));
      if (drew) this.setBox(this.within([...corner, ...last.map((at, axis) => Math.abs(at - first[axis]))]));
    };
    const move = down.target === byId("wipe") ? wipe : this.pans || down.button ? pan : draw;
    const dragging = new AbortController();
    const end = () => {
      dragging.abort();
      if (drew) this.onBox(this.box);
    };
    this.frame.setPointerCapture(down.pointerId);
    this.frame.addEventListener("pointermove", move, { signal: dragging.signal });
    this.frame.addEventListener("lostpointercapture", end, { signal: dragging.signal });
  }

  #draw() {
    this.#offset = this.#room.map((side, axis) => {
      const spare = side - this.#scale * this.size[axis];
      return Math.round(spare > 0 ? spare / 2 : clamp(this.#offset[axis], spare, 0));
    });
    const [x, y] = this.#offset;
    byId("canvas").style.transform = `translate(${x}px, ${y}px) scale(${this.#scale})`;
    byId("canvas").classList.toggle("enlarged", this.#scale * devicePixelRatio >= 3);
    byId("zoom").textContent = `${Math.round(100 * this.#scale * devicePixelRatio)}%`;
    for (const [id, box] of Object.entries({ box: this.box, area: this.#area })) {
      byId(id).hidden = !box;
      if (box) place(byId(id), box.map((value, index) => value * this.#scale + ([x, y][index] ?? 0)));
    }
    byId("preview").style.clipPath = `inset(0 0 0 ${100 * this.#wipe}%)`;
    byId("wipe").style.left = `${100 * this.#wipe}%`;
    byId("wipe").ariaValueNow = Math.round(100 * this.#wipe);
  }
}
