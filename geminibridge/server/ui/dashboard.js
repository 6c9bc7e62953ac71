import { byId, count, dollars, duration, formatTime, html, numberColumn, showBarChart, showTable, sum, updateChildren } from "./draw.js";
import { apiGet } from "./session.js";

const USAGE_EVERY_MS = 5000;
let usageReadAt = -Infinity;

const WORKER_COLUMNS = [
  ["Provider", (worker) => worker.provider],
  ["Process", (worker) => worker.pid],
  ["State", (worker) => worker.state],
  ["Served", (worker) => count(worker.served), numberColumn],
  ["Memory", (worker) => `${Math.round(worker.memory_bytes / 2 ** 20)} MB`, numberColumn],
];
const KEY_COLUMNS = [
  ["Key", (key) => key.key],
  ["Model", (key) => key.model],
  ["State", (key) => key.state, (key) => (key.state && key.state !== "ready" ? "bad" : "")],
  ["Until", (key) => (key.seconds_left === null ? key.until : `${key.seconds_left} s from now`)],
];

export const isSpent = ({ spent, cap }) => spent >= cap;

function capState(budget) {
  if (isSpent(budget)) return { tone: "bad", word: "spent" };
  if (budget.is_near) return { tone: "warning", word: "nearly spent" };
  return { tone: "good", word: "" };
}

function capUsage(budget) {
  const { name, cap, spent, resets } = budget;
  const { tone, word } = capState(budget);
  const meter = html("meter", { class: tone, max: 1, value: cap ? spent / cap : 1, "aria-label": name });
  return html("p", {}, `${name}: ${dollars(spent)} of ${dollars(cap)}, until ${resets} `, html("b", { class: tone }, word), meter);
}

function describeMasking({ on, masked }) {
  const counts = Object.entries(masked).map(([kind, number]) => `${count(number)} ${kind}${number === 1 ? "" : "s"}`);
  return `Masking is ${on ? "on" : "off"}. Masked so far: ${counts.sort().join(", ") || "none"}.`;
}

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

function showLatency(recent) {
  const bars = recent
    .filter((request) => typeof request.first_output_ms === "number")
    .slice(0, 50)
    .map((request) => ({ label: formatTime(request.time), value: request.first_output_ms }))
    .reverse();
  const middle = duration(median(bars.map((bar) => bar.value)));
  showBarChart("latency", bars, duration, bars.length ? `Median ${middle} over the last ${bars.length}` : "No answers yet");
}

// What was true a moment ago must not look true now.
export function showNoAnswer() {
  const unknown = "Unknown, while the bridge does not answer.";
  showTable("workers", WORKER_COLUMNS, [], unknown);
  showTable("keys", KEY_COLUMNS, [], unknown);
}

export async function showOverview({ queue, workers, keys, budgets, recent, masking }) {
  byId("active").textContent = `${queue.active_requests} of ${queue.max_concurrent}`;
  byId("waiting").textContent = count(queue.queued_requests);
  byId("done").textContent = count(queue.total_processed);
  byId("wait").textContent = duration(queue.average_wait_time_ms);
  showTable("workers", WORKER_COLUMNS, workers, "No worker is running. Direct providers need none.");
  showTable("keys", KEY_COLUMNS, keys, "No key is set.");
  const none = html("p", { class: "quiet" }, "No cap is set. DAILY_BUDGET_USD, MONTHLY_BUDGET_USD or a client's own sets one.");
  updateChildren(byId("budgets"), budgets.length ? budgets.map(capUsage) : [none]);
  byId("masked").textContent = describeMasking(masking);
  showLatency(recent);
  if (performance.now() - usageReadAt < USAGE_EVERY_MS) return;
  showUsage(await apiGet("usage"));
  usageReadAt = performance.now();
}

function showUsage({ days, totals }) {
  function chart(id, valueOf, format, remark = "") {
    const bars = days.map((day) => ({
      label: day.slice(5),
      value: sum(totals.filter((total) => total.day === day).map(valueOf)),
    }));
    showBarChart(id, bars, format, `${format(sum(totals.map(valueOf)))} in ${days.length} days${remark}`);
  }
  const unpriced = sum(totals.map((total) => total.unpriced));
  const uncounted = sum(totals.map((total) => total.uncounted));
  const uncountedRemark = uncounted ? `, and ${uncounted} with unknown counts` : "";
  const estimated = sum(totals.map((total) => total.estimated_usd));
  const estimatedRemark = estimated ? `, of which ${dollars(estimated)} is estimated` : "";
  const unpricedRemark = unpriced ? `, and ${unpriced} with no price` : "";
  chart("tokens", (total) => total.input_tokens + total.output_tokens, count, uncountedRemark);
  chart("cost", (total) => total.cost_usd + total.estimated_usd, dollars, estimatedRemark + unpricedRemark);
}
