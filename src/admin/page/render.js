// Building elements and formatting values. Text only ever enters the page as a text node.

const STEERS_TEXT = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** Makes control characters visible, so that no name can pass for another. */
const visible = (text) =>
  String(text).replace(STEERS_TEXT, (found) => `\\u{${found.codePointAt(0).toString(16)}}`);

/** Flattens nested lists, drops what a `condition && child` left out, and wraps text. */
const nodes = (children) =>
  children
    .flat(Infinity)
    .filter((child) => child !== false && child != null)
    .map((child) => (child instanceof Node ? child : new Text(visible(child))));

const builder = (namespace) => (selector, attributes, ...children) => {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElementNS(namespace, tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...nodes(children));
  return element;
};

export const html = builder("http://www.w3.org/1999/xhtml");
export const svg = builder("http://www.w3.org/2000/svg");

/** Gives `parent` these children, changing only what differs: selections and animations survive. */
export function update(parent, ...children) {
  const wanted = nodes(children);
  const present = [...parent.childNodes];
  wanted.forEach((next, index) => {
    const old = present[index];
    if (!old) parent.append(next);
    else if (old.isEqualNode(next)) return;
    else if (old instanceof Text || old.nodeName !== next.nodeName) old.replaceWith(next);
    else {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) old.setAttribute(name, value);
      update(old, ...next.childNodes);
    }
  });
  present.slice(wanted.length).forEach((old) => old.remove());
}

/** A table from `[heading, cell of a row, optional class]` for each column. */
export function table(rows, whenEmpty, columns) {
  if (!rows.length) return html("p.empty", {}, whenEmpty);
  const cell = (tag, style, content) => html(style ? `${tag}.${style}` : tag, {}, content);
  const head = html("tr", {}, columns.map(([heading, , style]) => cell("th", style, heading)));
  const body = rows.map((row) => html("tr", {}, columns.map(([, of, style]) => cell("td", style, of(row)))));
  return html("div.scroll", {}, html("table", {}, html("thead", {}, head), html("tbody", {}, body)));
}

export const count = (value) => Math.round(value).toLocaleString("en-US");
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const shortId = (id) => id?.slice(0, 8) ?? "unknown";

export function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), units.length - 1);
  return `${(value / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export const micros = (value) => (value < 1000 ? `${value} µs` : `${(value / 1000).toFixed(1)} ms`);

export function duration(seconds) {
  const parts = [[seconds / 86400, "d"], [(seconds / 3600) % 24, "h"], [(seconds / 60) % 60, "m"], [seconds % 60, "s"]];
  const first = parts.findIndex(([value]) => value >= 1);
  return first < 0 ? "0s" : parts.slice(first, first + 2).map(([value, unit]) => Math.floor(value) + unit).join(" ");
}
