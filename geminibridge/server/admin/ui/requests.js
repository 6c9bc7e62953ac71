import { barChart, byId, count, dollars, duration, html, update } from "./draw.js";

const clock = ({ time }) => new Date(time * 1000).toLocaleTimeString("en-GB");
const known = (value, format) => (value === null || value === undefined ? "unknown" : format(value));
const tokens = (each) => `${known(each.input_tokens, count)} in, ${known(each.output_tokens, count)} out`;
const TONES = { ok: "good", running: "", waiting: "", cancelled: "quiet" };

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function attempt(each) {
  const key = each.key_label ? ` with ${each.key_label}` : "";
  return html("li", {}, `${each.provider}/${each.model}${key}: ${each.cause ?? each.status}; ${tokens(each)}`);
}

function entry(request) {
  const { status, attempts, dropped_messages: dropped } = request;
  const figures = attempts.length || request.model ? `${tokens(request)}; ${known(request.charged_usd || request.cost_usd, dollars)}` : "";
  const cells = [clock(request), request.client, request.alias ?? request.route ?? "", figures];
  const facts = [request.request_id, request.route, request.http_status && `status ${request.http_status}`];
  return html(
    "details",
    { id: request.request_id },
    html(
      "summary",
      {},
      html("b", { class: TONES[status] ?? "bad" }, status),
      ...cells.map((text) => html("span", {}, text)),
      ...(request.message ? [html("span", { class: "message" }, request.message)] : []),
    ),
    html("p", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    ...(dropped ? [html("p", {}, `The history window left out ${dropped} messages.`)] : []),
    html("ul", {}, ...(request.changes ?? []).map((change) => html("li", {}, change))),
    ...(request.is_inspected ? [html("a", { href: `#inspector/${request.request_id}` }, "Inspect")] : []),
    html("ol", {}, ...attempts.map(attempt)),
  );
}

export function showRequests(recent) {
  const entries = recent.map(entry);
  for (const each of entries) each.open = byId(each.id)?.open ?? false;
  update(byId("recent"), entries.length ? entries : [html("p", { class: "quiet" }, "No requests yet.")]);

  const bars = recent
    .filter((request) => typeof request.first_output_ms === "number")
    .slice(0, 50)
    .map((request) => ({ label: clock(request), value: request.first_output_ms }))
    .reverse();
  const middle = duration(median(bars.map((bar) => bar.value)));
  barChart("latency", bars, duration, bars.length ? `Median ${middle} over the last ${bars.length}` : "No answers yet");
}
