// Everything is built from text nodes, so nothing that a caller sent can become markup.

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const duration = (ms) => (ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`);
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const numberColumn = () => "number"; // the class of a column of figures

// Times are in the bridge's zone, like those in its messages and the days of its caps.
export const zone = { offsetSeconds: 0 };

export function dollars(usd) {
  const decimals = { minimumFractionDigits: 2, maximumFractionDigits: 4 };
  return `$${Math.max(usd, 0).toLocaleString("en", decimals)}`;
}

// Formats a Unix time. A time of today needs no date.
export function formatTime(seconds) {
  const day = inBridgeZone(seconds, { dateStyle: "medium" });
  const time = inBridgeZone(seconds, { timeStyle: "medium" });
  const today = inBridgeZone(Date.now() / 1000, { dateStyle: "medium" });
  return day === today ? time : `${day}, ${time}`;
}

function inBridgeZone(seconds, style) {
  const shifted = new Date((seconds + zone.offsetSeconds) * 1000);
  return shifted.toLocaleString("en-GB", { timeZone: "UTC", ...style });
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
  const element = html("button", { type: "button", ...attributes }, label);
  element.onclick = onClick; // a property, so that `updateChildren` can carry it over
  return element;
}

// Makes the children of `parent`, after the first `keep`, look like `children`. What is shown is
// changed in place, or the reader would lose focus and selection. `data-key` tells list items apart.
export function updateChildren(parent, children, keep = 0) {
  const focused = document.activeElement;
  const unmatched = [...parent.childNodes].slice(keep);
  const nodes = children.map((child) => {
    const index = unmatched.findIndex((node) => isSameItem(node, child));
    if (index < 0) return child;
    const [existing] = unmatched.splice(index, 1);
    return patch(existing, child);
  });
  for (const node of unmatched) node.remove();
  nodes.forEach((node, index) => {
    const occupant = parent.childNodes[keep + index] ?? null;
    if (occupant !== node) parent.insertBefore(node, occupant);
  });
  if (document.activeElement !== focused) focused.focus({ preventScroll: true }); // it was moved
}

const isSameItem = (node, other) => node.nodeName === other.nodeName && node.dataset?.key === other.dataset?.key;

// Makes `node` look like `template`, and returns it. A <details> that the reader opened stays open.
function patch(node, template) {
  if (node instanceof Text) {
    if (node.data !== template.data) node.data = template.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    if (name !== "open" && !template.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of template.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  node.onclick = template.onclick;
  updateChildren(node, [...template.childNodes]);
  return node;
}

// Each option is [value, text].
export const setOptions = (id, options) =>
  updateChildren(byId(id), options.map(([value, text]) => html("option", { value, "data-key": value }, text)));

export const link = (href, text = href) => html("a", { href, target: "_blank", rel: "noopener noreferrer" }, text);

// Splits a text at a pattern with one group, and passes what that group matched through `toNode`.
function replaceWithNodes(text, pattern, toNode) {
  return text.split(pattern).map((piece, index) => (index % 2 === 1 ? toNode(piece) : piece));
}

// A message's `commands` become code.
export const withCode = (text) => replaceWithNodes(text, /`([^`]+)`/, (command) => html("code", {}, command));
const withLinks = (text) => replaceWithNodes(text, /(https:\/\/\S*[\w/])/, (address) => link(address));

// Shows one of the bridge's own messages, whose https addresses also become links.
export function showMessage(id, text) {
  const pieces = withCode(text).flatMap((piece) => (piece instanceof Node ? piece : withLinks(piece)));
  updateChildren(byId(id), text ? [html("span", {}, ...pieces)] : []); // unchanged, a screen reader stays quiet
}

// A client's caps and model in words, so that the owner sees how they were read.
export function describeLimits({ daily_usd: daily, monthly_usd: monthly, model, tier }) {
  const caps = [];
  if (daily !== null) caps.push(`${dollars(daily)} a day`);
  if (monthly !== null) caps.push(`${dollars(monthly)} a month`);
  return `${caps.join(" and ") || "no cap"}, ${model ?? "any model"}${tier === "flex" ? ", on the Flex tier" : ""}`;
}

// Says how an action went. `tone` is "good" or "bad".
export function showOutcome(id, tone, text) {
  byId(id).className = `outcome ${tone}`;
  showMessage(id, text);
}

// Each column is [heading, row => text, row => class name].
export function headings(columns) {
  const cells = columns.map(([heading, , style]) => html("th", { class: style?.({}) ?? "" }, heading));
  return html("thead", {}, html("tr", {}, ...cells));
}

export function tableRow(columns, row) {
  function cell([heading, text, style]) {
    const element = html("td", { class: style?.(row) ?? "", "data-heading": heading }, text(row) ?? "–");
    element.classList.toggle("long", /\S{28}/.test(element.textContent)); // no other word may break
    return element;
  }
  return html("tr", { "data-key": row.id ?? "" }, ...columns.map(cell));
}

export function showTable(id, columns, rows, whenEmpty) {
  const body = html("tbody", {}, ...rows.map((row) => tableRow(columns, row)));
  updateChildren(byId(id), rows.length ? [headings(columns), body] : [html("caption", { class: "quiet" }, whenEmpty)]);
}

// Each bar is { label, value }.
export function showBarChart(id, bars, format, summary) {
  const width = 340;
  const top = 18;
  const baseline = 108;
  const highest = Math.max(0, ...bars.map((bar) => bar.value));
  const step = width / Math.max(bars.length, 14);
  const left = width - step * bars.length;
  const shapes = bars.map(({ label, value }, index) => {
    const height = value ? Math.max((value / highest) * (baseline - top), 1) : 0;
    const geometry = { x: left + (index + 0.15) * step, y: baseline - height, width: step * 0.7, height, rx: 1.5 };
    return svg("rect", geometry, svg("title", {}, `${label}: ${format(value)}`));
  });
  const chart = svg(
    "svg",
    { viewBox: `0 0 ${width} 124`, role: "img", "aria-label": summary },
    ...[top, baseline].map((y) => svg("line", { x1: 0, x2: width, y1: y, y2: y })),
    ...shapes,
    svg("text", { x: 0, y: top - 5 }, format(highest)),
    svg("text", { x: left, y: 122 }, bars.length > 3 ? bars[0].label : ""),
    svg("text", { x: width, y: 122, "text-anchor": "end" }, bars.at(-1)?.label ?? ""),
  );
  const values = html("ul", {}, ...bars.map(({ label, value }) => html("li", {}, `${label}: ${format(value)}`)));
  const [, drawing, list] = byId(id).children;
  updateChildren(drawing, [chart, html("p", { class: "quiet" }, summary)]);
  updateChildren(list, [values], 1);
}
