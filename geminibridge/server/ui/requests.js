import { button, byId, count, duration, headings, html, moment, number, offerOptions, tableRow, update, withCode } from "./draw.js";

const TONES = { ok: "good", running: "", waiting: "warning", blocked: "warning", cancelled: "quiet" };
const opened = new Set();
let recent = [];

const known = (value, format) => (value === null || value === undefined ? "unknown" : format(value));
const hasEnded = ({ status }) => status !== "running" && status !== "waiting";
const figure = (request, value, format) => (request.model && hasEnded(request) ? known(value, format) : "");
const cost = (usd) => `$${usd.toFixed(4)}`; // always four places, so that the points line up
const idOf = (request) => request.first_request_id ?? request.request_id;

function outcome(request) {
  const id = idOf(request);
  const toggle = () => {
    if (!opened.delete(id)) opened.add(id);
    draw();
  };
  const label = request.count > 1 ? `${request.status} × ${count(request.count)}` : request.status;
  return button(label, toggle, { class: `toggle ${TONES[request.status] ?? "bad"}`, "aria-expanded": opened.has(id) });
}

function subject({ alias, model, path, route }) {
  return model && alias && model !== alias ? `${alias} → ${model}` : (alias ?? model ?? path ?? route);
}

const COLUMNS = [
  ["Outcome", outcome],
  ["Time", (request) => moment(request.time)],
  ["Client", (request) => request.client],
  ["Model or path", subject],
  ["Tokens in", (request) => figure(request, request.input_tokens, count), number],
  ["Tokens out", (request) => figure(request, request.output_tokens, count), number],
  ["Cost", (request) => figure(request, request.charged_usd || request.cost_usd, cost), number],
  ["Took", (request) => known(request.duration_ms, duration), number],
  ["", (request) => (request.is_inspected ? html("a", { href: `#inspector/${request.request_id}` }, "Inspect") : "")],
];

function attempt(each) {
  const key = each.key_label ? ` with ${each.key_label}` : "";
  const tokens = `${known(each.input_tokens, count)} in, ${known(each.output_tokens, count)} out`;
  return `${each.provider}/${each.model}${key}: ${each.cause ?? each.status}; ${tokens}`;
}

const list = (tag, title, items) => (items.length ? [html("b", {}, title), html(tag, {}, ...items.map((item) => html("li", {}, ...withCode(item))))] : []);

function details(request) {
  const { dropped_messages: dropped } = request;
  const facts = [request.request_id, request.path ?? request.route, request.http_status && `status ${request.http_status}`];
  const changes = request.changes ?? (dropped ? [`The history window left out ${dropped} messages.`] : []);
  return [
    html("p", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    ...list("ul", "What the bridge changed", changes),
    ...list("ol", "Attempts", request.attempts.map(attempt)),
  ];
}

function entry(request) {
  const remarks = [
    request.message,
    request.is_blocked && "The upstream's content filter blocked the prompt or its answer.",
    request.fallback && `${request.fallback}, so the fallback ${request.model} was asked.`,
  ];
  const more = [
    ...remarks.filter(Boolean).map((remark) => html("p", { class: "quiet" }, ...withCode(remark))),
    ...(opened.has(idOf(request)) ? details(request) : []),
  ];
  const below = more.length ? [html("tr", { class: "more" }, html("td", { colspan: COLUMNS.length }, ...more))] : [];
  return html("tbody", { "data-key": idOf(request) }, tableRow(COLUMNS, request), ...below);
}

// Offers each value of `field` in the picker, and returns a test for the one that is chosen.
function filter(id, field, everything) {
  const chosen = byId(id).value;
  const values = new Set([chosen, ...recent.map((request) => request[field])].filter(Boolean));
  offerOptions(id, [["", everything], ...[...values].sort().map((value) => [value, value])]);
  return (request) => !chosen || request[field] === chosen;
}

function draw() {
  const shown = recent.filter(filter("client-filter", "client", "All clients")).filter(filter("outcome-filter", "status", "All outcomes"));
  const none = html("caption", { class: "quiet" }, recent.length ? "No request matches." : "No requests yet.");
  update(byId("recent"), shown.length ? [headings(COLUMNS), ...shown.map(entry)] : [none]);
}

export function showRequests(status) {
  recent = status.recent.map((request) => (request.is_blocked && request.status === "ok" ? { ...request, status: "blocked" } : request));
  draw();
}

byId("filters").addEventListener("change", draw);
