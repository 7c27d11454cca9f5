// Small helpers for the page. Text always goes in as text, and never as markup.

export const COLOURS = ["#56b4e9", "#e69f00", "#19c39a", "#e68fbf", "#f0e442", "#ff7a45", "#ecf0f7"];
export const INK = "#ecf0f7";
export const DIM = "#98a5bf";

export const $ = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** With a `line` such as "dashed", the swatch is a piece of that line. */
export function key(colour, text, line) {
  const swatch = make("i", { className: line ? "line" : "" });
  Object.assign(swatch.style, line ? { borderTop: `2px ${line} ${colour}` } : { background: colour });
  return make("span", {}, swatch, text);
}

const shown = new WeakMap();

/** Replace an element's children only if `data` has changed, so that menus and selections last. */
export function fill(element, data, children) {
  const text = JSON.stringify(data);
  if (shown.get(element) === text) return;
  shown.set(element, text);
  element.replaceChildren(...children(data));
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Clear a canvas, size it to its box, and return its pen in CSS pixels. */
export function pen(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(devicePixelRatio, devicePixelRatio);
  const em = parseFloat(getComputedStyle(document.documentElement).fontSize);
  context.font = `${0.8 * em}px system-ui, sans-serif`;
  return { context, width, height, em };
}

/** Return an object whose fields outlast a reload of this tab. */
export function remembered(name, defaults) {
  const fields = { ...defaults, ...JSON.parse(sessionStorage.getItem(name) ?? "{}") };
  return new Proxy(fields, {
    set(target, field, value) {
      target[field] = value;
      sessionStorage.setItem(name, JSON.stringify(target));
      return true;
    },
  });
}

export const minus = (text) => String(text).replaceAll("-", "\u2212");
