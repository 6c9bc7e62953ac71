import { button, byId, count, duration, formatTime, headings, html, numberColumn, setOptions, tableRow, updateChildren, withCode } from "./draw.js";

const TONES = { ok: "good", running: "", waiting: "warning", blocked: "warning", unfinished: "warning", cancelled: "quiet" };
const expandedIds = new Set();
let recent = [];

const formatOrUnknown = (value, format) => (value === null || value === undefined ? "unknown" : format(value));
const hasEnded = ({ status }) => status !== "running" && status !== "waiting";
const finalFigure = (request, value, format) => (request.model && hasEnded(request) ? formatOrUnknown(value, format) : "");
const cost = (usd) => `$${usd.toFixed(4)}`; // always four places, so that the points line up
const idOf = (request) => request.first_request_id ?? request.request_id;

function outcomeToggle(request) {
  const id = idOf(request);
  const toggle = () => {
    if (expandedIds.has(id)) expandedIds.delete(id);
    else expandedIds.add(id);
    draw();
  };
  const label = request.count > 1 ? `${request.status} × ${count(request.count)}` : request.status;
  return button(label, toggle, { class: `toggle ${TONES[request.status] ?? "bad"}`, "aria-expanded": expandedIds.has(id) });
}

function modelOrPath({ alias, model, path, route }) {
  const wasMapped = model && alias && model !== alias;
  if (wasMapped) return `${alias} → ${model}`;
  return alias ?? model ?? path ?? route;
}

const COLUMNS = [
  ["Outcome", outcomeToggle],
  ["Time", (request) => formatTime(request.time)],
  ["Client", (request) => request.client],
  ["Model or path", modelOrPath],
  ["Tokens in", (request) => finalFigure(request, request.input_tokens, count), numberColumn],
  ["Tokens out", (request) => finalFigure(request, request.output_tokens, count), numberColumn],
  ["Cost", (request) => finalFigure(request, request.charged_usd || request.cost_usd, cost), numberColumn],
  ["Took", (request) => formatOrUnknown(request.duration_ms, duration), numberColumn],
  ["", (request) => (request.is_inspected ? html("a", { href: `#inspector/${request.request_id}` }, "Inspect") : "")],
];

function describeAttempt(attempt) {
  const key = attempt.key_label ? ` with ${attempt.key_label}` : "";
  const tokens = `${formatOrUnknown(attempt.input_tokens, count)} in, ${formatOrUnknown(attempt.output_tokens, count)} out`;
  return `${attempt.provider}/${attempt.model}${key}: ${attempt.cause ?? attempt.status}; ${tokens}`;
}

function titledList(tag, title, items) {
  if (!items.length) return [];
  const listItems = items.map((item) => html("li", {}, ...withCode(item)));
  return [html("b", {}, title), html(tag, {}, ...listItems)];
}

function detailNodes(request) {
  const { dropped_messages: dropped } = request;
  const facts = [request.request_id, request.path ?? request.route, request.http_status && `status ${request.http_status}`];
  const changes = request.changes ?? (dropped ? [`The history window left out ${dropped} messages.`] : []);
  return [
    html("p", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    ...titledList("ul", "What the bridge changed", changes),
    ...titledList("ol", "Attempts", request.attempts.map(describeAttempt)),
  ];
}

function requestRows(request) {
  const remarks = [
    request.message,
    request.is_blocked && "The upstream's content filter blocked the prompt or its answer.",
    request.fallback && `${request.fallback}, so the fallback ${request.model} was asked.`,
  ];
  const more = [
    ...remarks.filter(Boolean).map((remark) => html("p", { class: "quiet" }, ...withCode(remark))),
    ...(expandedIds.has(idOf(request)) ? detailNodes(request) : []),
  ];
  const below = more.length ? [html("tr", { class: "more" }, html("td", { colspan: COLUMNS.length }, ...more))] : [];
  return html("tbody", { "data-key": idOf(request) }, tableRow(COLUMNS, request), ...below);
}

// Offers each value of `field` in the picker, and returns a test for the one that is chosen.
function updateFilter(id, field, labelForAll) {
  const chosen = byId(id).value;
  const values = new Set([chosen, ...recent.map((request) => request[field])].filter(Boolean));
  setOptions(id, [["", labelForAll], ...[...values].sort().map((value) => [value, value])]);
  return (request) => !chosen || request[field] === chosen;
}

function draw() {
  const matchesClient = updateFilter("client-filter", "client", "All clients");
  const matchesOutcome = updateFilter("outcome-filter", "status", "All outcomes");
  const shown = recent.filter(matchesClient).filter(matchesOutcome);
  const none = html("caption", { class: "quiet" }, recent.length ? "No request matches." : "No requests yet.");
  updateChildren(byId("recent"), shown.length ? [headings(COLUMNS), ...shown.map(requestRows)] : [none]);
}

export function showRequests(status) {
  recent = status.recent.map((request) => {
    const isBlocked = request.is_blocked && request.status === "ok";
    return isBlocked ? { ...request, status: "blocked" } : request;
  });
  draw();
}

byId("filters").addEventListener("change", draw);
