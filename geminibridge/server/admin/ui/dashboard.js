import { barChart, byId, count, dollars, duration, html, prose, table, update } from "./draw.js";

const number = () => "number";
const sum = (values) => values.reduce((total, value) => total + value, 0);

const WORKERS = [
  ["Provider", (worker) => worker.provider],
  ["Process", (worker) => worker.pid],
  ["State", (worker) => worker.state],
  ["Served", (worker) => count(worker.served), number],
  ["Memory", (worker) => `${Math.round(worker.memory_bytes / 2 ** 20)} MB`, number],
];
const KEYS = [
  ["Key", (key) => key.key],
  ["Model", (key) => key.model],
  ["State", (key) => key.state],
  ["Until", (key) => key.until],
];

function capUsage({ name, cap, spent, resets, is_near }) {
  const meter = html("meter", { min: 0, max: cap, high: cap * 0.8, optimum: 0, value: spent, "aria-label": name });
  return html("p", { class: is_near ? "bad" : "" }, `${name}: ${dollars(spent)} of ${dollars(cap)}, until ${resets} `, meter);
}

// What was true a moment ago must not look true now.
export function showNoAnswer() {
  table("workers", WORKERS, [], "Unknown, while the bridge does not answer.");
}

export function showStatus({ queue, workers, keys, budgets, warnings, version, demo }) {
  byId("about").textContent = `Version ${version}${demo ? " · demo: answers are not from Gemini" : ""}`;
  prose("warnings", warnings.join(" "));
  byId("active").textContent = `${queue.active_requests} of ${queue.max_concurrent}`;
  byId("waiting").textContent = count(queue.queued_requests);
  byId("done").textContent = count(queue.total_processed);
  byId("wait").textContent = duration(queue.average_wait_time_ms);
  table("workers", WORKERS, workers, "No worker is running. Direct providers need none.");
  table("keys", KEYS, keys, "No key is set.");
  const none = html("p", { class: "quiet" }, "No cap is set. DAILY_BUDGET_USD, MONTHLY_BUDGET_USD or a client's own sets one.");
  update(byId("budgets"), budgets.length ? budgets.map(capUsage) : [none]);
}

export function showUsage({ days, totals }) {
  function chart(id, valueOf, format, remark = "") {
    const bars = days.map((day) => ({
      label: day.slice(5),
      value: sum(totals.filter((total) => total.day === day).map(valueOf)),
    }));
    barChart(id, bars, format, `${format(sum(totals.map(valueOf)))} in ${days.length} days${remark}`);
  }
  const unpriced = sum(totals.map((total) => total.unpriced));
  const uncounted = sum(totals.map((total) => total.uncounted));
  const unknown = uncounted ? `, and ${uncounted} with unknown counts` : "";
  const estimated = sum(totals.map((total) => total.estimated_usd));
  const guessed = estimated ? `, of which ${dollars(estimated)} is estimated` : "";
  chart("tokens", (total) => total.input_tokens + total.output_tokens, count, unknown);
  chart("cost", (total) => total.cost_usd + total.estimated_usd, dollars, `${guessed}${unpriced ? `, and ${unpriced} with no price` : ""}`);
}
