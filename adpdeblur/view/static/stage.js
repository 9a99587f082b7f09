// The picture, with pan and zoom, the box, and the wipe. Boxes are [x, y, width, height] in the picture's pixels.

import { byId, clamp, isSame, place, svgElement } from "./dom.js";

const LEAST_BOX = 32;
const MOST_ZOOM = 16;
const TAG_ROOM = 80; // px on the screen beside the wipe, for the word Before or After
const SMALL_BOX = 120; // px on the screen, under which the wipe's knob and words lie outside the box

export class Stage {
  size = [1, 1];
  box = null;
  #pans = false;
  #isDrawing = false;
  #area = null;
  #scale = 1;
  #offset = [0, 0];
  #fits = true;
  #wipe = 0.5; // across the part of the box that is in view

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

  /** A plane of the same size takes the last one's place and zoom. The preview was of the last one, so it goes. */
  show(source, size) {
    const keepsView = !byId("canvas").hidden && isSame(size, this.size);
    this.size = size;
    this.showPreview(null);
    URL.revokeObjectURL(byId("original").src);
    byId("original").src = source;
    place(byId("original"), [0, 0, ...size]);
    byId("canvas").hidden = false;
    if (!keepsView) this.fit();
  }

  clear() {
    byId("canvas").hidden = true;
    byId("zoom").textContent = "";
    this.#moveBox(null);
    this.setArea(null);
    this.showMap(null);
    this.showPoints([]);
  }

  setPans(pans) {
    this.#pans = pans;
    this.frame.classList.toggle("pans", pans);
    byId("tool-box").ariaPressed = !pans;
    byId("tool-pan").ariaPressed = pans;
  }

  /** A box that is being drawn is newer than any that the server knows. */
  setBox(box) {
    if (!this.#isDrawing) this.#moveBox(box);
  }

  #moveBox(box) {
    if (!isSame(box, this.box)) {
      this.showPreview(null);
      this.#wipe = 0.5;
    }
    this.box = box;
    this.#draw();
  }

  setArea(area, label) {
    this.#area = area;
    byId("area").firstChild.textContent = label;
    this.#draw();
  }

  /** One that comes late, for another box than the present one, is not shown. */
  showPreview(source, box, label) {
    const isShown = Boolean(source) && isSame(box, this.box);
    byId("preview").hidden = !isShown;
    byId("box").classList.toggle("waiting", !isShown);
    if (!isShown) return;
    byId("preview").src = source;
    byId("after").textContent = label;
    byId("preview").style.backgroundPosition = `${-box[0]}px ${-box[1]}px`;
    place(byId("preview"), box);
  }

  showMap(map) {
    byId("map").hidden = !map;
    if (!map) return;
    byId("map").src = map.image;
    place(byId("map"), map.box);
  }

  showPoints(points) {
    const ring = ({ x, y, fwhm, used }) => svgElement("circle", { cx: x + 0.5, cy: y + 0.5, r: fwhm + 3, class: used ? "used" : "" });
    byId("points").replaceChildren(...points.map(ring));
  }

  hold(isHeld) {
    this.frame.classList.toggle("held", isHeld);
    byId("held").hidden = !isHeld;
  }

  get #room() {
    return [this.frame.clientWidth, this.frame.clientHeight];
  }

  fit() {
    this.#scale = Math.min(...this.#room.map((side, axis) => Math.max(side - 24, 1) / this.size[axis]), MOST_ZOOM / 2);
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
    const box = [...this.box];
    for (const [axis, step] of steps.entries()) box[resizes ? 2 + axis : axis] += step * Math.ceil(24 / this.#scale);
    this.#moveBox(this.#within(box));
    this.#centre();
    this.onBox(this.box);
  }

  #within(box) {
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
    const wipe = (event) => {
      const [left, , width] = this.#inView(this.#onScreen(this.box));
      this.#wipeTo((this.#inStage(event)[0] - left) / width);
    };
    const pan = (event) => {
      this.#offset = this.#inStage(event).map((at, axis) => offset[axis] + at - start[axis]);
      this.#draw();
    };
    const draw = (event) => {
      this.#isDrawing ||= Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) > 5;
      const last = this.#inPicture(event);
      const corner = last.map((at, axis) => Math.min(at, first[axis]));
      const sides = last.map((at, axis) => Math.abs(at - first[axis]));
      if (this.#isDrawing) this.#moveBox(this.#within([...corner, ...sides]));
    };
    let move = this.#pans || down.button ? pan : draw;
    if (down.target === byId("wipe") && !down.button) move = wipe;
    const dragging = new AbortController();
    const end = () => {
      dragging.abort();
      if (this.#isDrawing) this.onBox(this.box);
      this.#isDrawing = false;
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
    byId("canvas").style.setProperty("--pixel", `${1 / this.#scale}px`);
    if (!byId("canvas").hidden) byId("zoom").textContent = `${Math.round(100 * this.#scale * devicePixelRatio)}%`;
    for (const [id, box] of Object.entries({ box: this.box, area: this.#area })) {
      byId(id).hidden = !box;
      if (box) place(byId(id), this.#onScreen(box));
    }
    if (this.box) this.#drawWipe();
  }

  #onScreen([x, y, width, height]) {
    return [this.#offset[0] + x * this.#scale, this.#offset[1] + y * this.#scale, width * this.#scale, height * this.#scale];
  }

  #inView(onScreen) {
    const starts = this.#room.map((side, axis) => clamp(onScreen[axis], 0, side));
    const ends = this.#room.map((side, axis) => clamp(onScreen[axis] + onScreen[2 + axis], 0, side));
    return [...starts, ends[0] - starts[0], ends[1] - starts[1]];
  }

  /** It lies in the part of the box that is in view, so no zoom loses it. Each word stands on its own side of it. */
  #drawWipe() {
    const box = this.#onScreen(this.box);
    const [left, top, width, height] = this.#inView(box);
    const at = left + this.#wipe * width - box[0];
    const isSmall = Math.min(box[2], box[3]) < SMALL_BOX;
    byId("preview").style.clipPath = `inset(0 0 0 ${(100 * at) / box[2]}%)`;
    const wipe = byId("wipe");
    Object.assign(wipe.style, { left: `${at}px`, top: `${top - box[1]}px`, height: `${height}px` });
    wipe.ariaValueNow = Math.round(100 * this.#wipe);
    wipe.classList.toggle("outside", isSmall);
    const leastRoom = isSmall ? 1 : TAG_ROOM;
    byId("before").hidden = this.#wipe * width < leastRoom;
    byId("after").hidden = (1 - this.#wipe) * width < leastRoom;
  }
}
