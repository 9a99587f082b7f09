// Elements. Text always goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

export function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** Leaves the element alone if it says that already, so that a selection in it survives a poll. */
export function setText(target, text) {
  if (target.textContent !== (text ?? "")) target.textContent = text ?? "";
}

export function setList(target, texts) {
  const distinct = [...new Set(texts)];
  if (target.textContent !== distinct.join("")) target.replaceChildren(...distinct.map((text) => element("li", "", text)));
}

export function place(target, [x, y, width, height]) {
  Object.assign(target.style, { left: `${x}px`, top: `${y}px`, width: `${width}px`, height: `${height}px` });
}

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export const isSame = (first, second) => JSON.stringify(first) === JSON.stringify(second);

export const percent = (share) => `${Math.round(100 * share)}%`;

export const rounded = (value, digits = 5) => Number(value.toPrecision(digits));
