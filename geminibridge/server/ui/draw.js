// Everything is built from text nodes, so nothing that a caller sent can become markup.

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const dollars = (usd) => `$${Math.max(usd, 0).toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 4 })}`;
export const duration = (ms) => (ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`);
export const number = () => "number"; // the class of a column of figures

// Times are in the bridge's zone, like those in its messages and the days of its caps.
export const zone = { offsetSeconds: 0 };

// A time of today needs no date.
export function moment(seconds) {
  const shown = (at, style) => new Date((at + zone.offsetSeconds) * 1000).toLocaleString("en-GB", { timeZone: "UTC", [style]: "medium" });
  const day = shown(seconds, "dateStyle");
  return `${day === shown(Date.now() / 1000, "dateStyle") ? "" : `${day}, `}${shown(seconds, "timeStyle")}`;
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child !== ""));
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function button(label, onClick, attributes) {
  const made = html("button", { type: "button", ...attributes }, label);
  made.onclick = onClick; // a property, so that `update` can carry it over
  return made;
}

// Makes the children of `parent`, after the first `keep`, look like `children`. What is shown is
// changed in place, or the reader would lose focus and selection. `data-key` tells list items apart.
export function update(parent, children, keep = 0) {
  const focused = document.activeElement;
  const shown = [...parent.childNodes].slice(keep);
  const wanted = children.map((child) => {
    const at = shown.findIndex((node) => node.nodeName === child.nodeName && node.dataset?.key === child.dataset?.key);
    return at < 0 ? child : patch(shown.splice(at, 1)[0], child);
  });
  shown.forEach((node) => node.remove());
  wanted.forEach((node, at) => parent.childNodes[keep + at] === node || parent.insertBefore(node, parent.childNodes[keep + at] ?? null));
  if (document.activeElement !== focused) focused.focus({ preventScroll: true }); // it was moved
}

function patch(node, model) {
  if (node instanceof Text) {
    if (node.data !== model.data) node.data = model.data;
    return node;
  }
  for (const name of node.getAttributeNames()) if (name !== "open" && !model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  node.onclick = model.onclick;
  update(node, [...model.childNodes]);
  return node;
}

// Each option is [value, text].
export const offerOptions = (id, options) =>
  update(byId(id), options.map(([value, text]) => html("option", { value, "data-key": value }, text)));

export const link = (href, text = href) => html("a", { href, target: "_blank", rel: "noopener noreferrer" }, text);

// A message's `commands` become code.
export const withCode = (text) => text.split(/`([^`]+)`/).map((piece, at) => (at % 2 ? html("code", {}, piece) : piece));

// For the bridge's own messages, whose https addresses also become links.
export function prose(id, text) {
  const withLinks = (words) => words.split(/(https:\/\/\S*[\w/])/).map((piece, at) => (at % 2 ? link(piece) : piece));
  const pieces = withCode(text).flatMap((piece) => (piece instanceof Node ? piece : withLinks(piece)));
  update(byId(id), text ? [html("span", {}, ...pieces)] : []); // unchanged, a screen reader stays quiet
}

// A client's caps and model in words, so that the owner sees how they were read.
export function terms({ daily_usd: daily, monthly_usd: monthly, model }) {
  const caps = [daily !== null && `${dollars(daily)} a day`, monthly !== null && `${dollars(monthly)} a month`];
  return `${caps.filter(Boolean).join(" and ") || "no cap"}, ${model ?? "any model"}`;
}

// Says how an action went. `tone` is "good" or "bad".
export function report(id, tone, text) {
  byId(id).className = `outcome ${tone}`;
  prose(id, text);
}

// Each column is [heading, row => text, row => class name].
export const headings = (columns) =>
  html("thead", {}, html("tr", {}, ...columns.map(([heading, , style]) => html("th", { class: style?.({}) ?? "" }, heading))));

export function tableRow(columns, row) {
  function cell([heading, text, style]) {
    const made = html("td", { class: style?.(row) ?? "", "data-heading": heading }, text(row) ?? "–");
    made.classList.toggle("long", /\S{28}/.test(made.textContent)); // no other word may break
    return made;
  }
  return html("tr", { "data-key": row.id ?? "" }, ...columns.map(cell));
}

export function table(id, columns, rows, whenEmpty) {
  const body = html("tbody", {}, ...rows.map((row) => tableRow(columns, row)));
  update(byId(id), rows.length ? [headings(columns), body] : [html("caption", { class: "quiet" }, whenEmpty)]);
}

// Each bar is { label, value }.
export function barChart(id, bars, format, summary) {
  const [width, top, floor] = [340, 18, 108];
  const most = Math.max(0, ...bars.map((bar) => bar.value));
  const step = width / Math.max(bars.length, 14);
  const left = width - step * bars.length;
  const shapes = bars.map(({ label, value }, at) => {
    const height = value && Math.max((value / most) * (floor - top), 1);
    const place = { x: left + (at + 0.15) * step, y: floor - height, width: step * 0.7, height, rx: 1.5 };
    return svg("rect", place, svg("title", {}, `${label}: ${format(value)}`));
  });
  const chart = svg(
    "svg",
    { viewBox: `0 0 ${width} 124`, role: "img", "aria-label": summary },
    ...[top, floor].map((y) => svg("line", { x1: 0, x2: width, y1: y, y2: y })),
    ...shapes,
    svg("text", { x: 0, y: top - 5 }, format(most)),
    svg("text", { x: left, y: 122 }, bars.length > 3 ? bars[0].label : ""),
    svg("text", { x: width, y: 122, "text-anchor": "end" }, bars.at(-1)?.label ?? ""),
  );
  const values = html("ul", {}, ...bars.map(({ label, value }) => html("li", {}, `${label}: ${format(value)}`)));
  const [, drawing, list] = byId(id).children;
  update(drawing, [chart, html("p", { class: "quiet" }, summary)]);
  update(list, [values], 1);
}
