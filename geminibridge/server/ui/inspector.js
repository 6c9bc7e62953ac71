// The inspector's switch, its list, and one request as a readable conversation.

import { byId, count, formatTime, html, setOptions, showMessage, updateChildren, withCode } from "./draw.js";
import { apiGet, apiPost } from "./session.js";

const SHARES = { system: "System text", tools: "Tools", history: "History", attachments: "Attachments" };
const LONG_TEXT = 2000; // characters, above which a text is folded
let isOn = false;
let shownId; // a report never changes, so it is drawn once, and what the reader has opened stays open

const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value, null, 2));

// Filled only when it is opened, since a body can be megabytes.
function folded(title, content) {
  const details = html("details", {}, html("summary", {}, title));
  details.addEventListener("toggle", () => details.append(content()), { once: true });
  return details;
}

const foldedJson = (title, value) => folded(title, () => html("pre", {}, asText(value)));

function partNode({ type, text, name, arguments: callArguments }) {
  if (type === "call") return foldedJson(`Calls ${name}`, callArguments);
  if (type === "result") return foldedJson(`Result of ${name}`, text);
  if (type === "thought") return foldedJson("Thinks", text);
  if (text.length > LONG_TEXT) return foldedJson(`${text.slice(0, 120)}… (${count(text.length)} characters)`, text);
  return html("p", { class: type === "media" ? "quiet" : "said" }, text);
}

const section = (title, ...children) => html("section", { class: "turn" }, html("h3", {}, title), ...children);

function inputTokens(tokens) {
  const share = ([name, label]) =>
    html(
      "div",
      {},
      html("dt", {}, label),
      html("dd", {}, count(tokens[name])),
      html("dd", {}, html("meter", { value: tokens[name], max: tokens.total, "aria-label": label })),
    );
  return section(
    `Input tokens: ${count(tokens.total)}`,
    html("dl", { class: "figures" }, ...Object.entries(SHARES).map(share)),
    html("p", { class: "quiet" }, tokens.is_counted ? "The total is the upstream's count, and the shares are estimates." : "These are estimates."),
  );
}

function messageSection({ role, parts, is_from_bridge: isFromBridge }) {
  const title = role[0].toUpperCase() + role.slice(1) + (isFromBridge ? ", added by the bridge" : "");
  return section(title, ...parts.map(partNode));
}

function attemptSection({ provider, model, outcome, answer, body, reply }, index) {
  const title = `Attempt ${index + 1}, ${provider}/${model}: ${outcome}`;
  return section(title, ...answer.map(partNode), foldedJson("Raw: the body that was sent", body), foldedJson("Raw: the reply", reply));
}

function reportNodes(report) {
  const changes = report.changes.length ? report.changes : ["Nothing."];
  const tools = () => html("div", {}, ...report.tools.map((tool) => foldedJson(tool.name, tool)));
  return [
    html("h2", {}, `${report.client}: ${report.route}`),
    html("p", { class: "bad" }, ...withCode(report.message ?? "")),
    section("What the bridge changed", html("ul", {}, ...changes.map((change) => html("li", {}, ...withCode(change))))),
    report.input_tokens && inputTokens(report.input_tokens),
    report.tools.length > 0 && section("Tools", folded(`${report.tools.length} declared`, tools)),
    ...report.messages.map(messageSection),
    ...report.attempts.map(attemptSection),
    section("The client", foldedJson("Raw: what it sent", report.client_sent), foldedJson("Raw: what it got", report.client_got)),
  ].filter(Boolean);
}

function listItem({ request_id, time, client, model, status }, chosenId) {
  const label = [formatTime(time), client, model, status].filter(Boolean).join(" · ");
  const current = request_id === chosenId ? { "aria-current": "true" } : {};
  return html("li", { "data-key": request_id }, html("a", { href: `#inspector/${request_id}`, ...current }, label));
}

// The clients, and the programs that have called with the owner's token.
async function showClientOptions(recent) {
  const { clients } = await apiGet("clients");
  const known = clients.filter((client) => client.is_live && !client.is_monitor).map((client) => client.name);
  const names = new Set([...known, ...recent.map((request) => request.client)].filter(Boolean).sort());
  setOptions("inspector-client", [["", "All"], ...[...names].map((name) => [name, name])]);
}

function hintWithoutReport({ on, requests, running }, wantedId) {
  if (running.includes(wantedId)) return "That request is still running. It appears here once it has ended.";
  if (wantedId) return "The inspector does not have that request.";
  return on && !requests.length ? "Waiting for a request." : "";
}

const clearError = () => showMessage("inspector-error", "");

export async function refreshInspector(status, wantedId) {
  const state = await apiGet("inspector");
  const { on, requests } = state;
  if (status && !on) await showClientOptions(status.recent);
  if (on !== isOn) clearError();
  isOn = on;
  byId("inspector-switch").textContent = on ? "Turn off and forget" : "Turn on";
  byId("inspector-options").hidden = on;
  byId("inspector-options").disabled = on; // or a field that nobody sees could keep the form from being sent
  updateChildren(byId("inspected"), requests.map((request) => listItem(request, wantedId)));

  const id = requests.find((request) => request.request_id === wantedId)?.request_id;
  byId("inspector-hint").textContent = id ? "" : hintWithoutReport(state, wantedId);
  if (id !== shownId) {
    const nodes = id ? reportNodes(await apiGet(`inspector/${id}`)) : [];
    byId("report").replaceChildren(...nodes);
  }
  byId("report").hidden = !id;
  shownId = id;
}

byId("inspector-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const { client, minutes } = event.target.elements;
  clearError();
  try {
    const turnOn = { on: true, client: client.value || null, minutes: Number(minutes.value) };
    await apiPost("inspector", isOn ? { on: false } : turnOn);
    await refreshInspector();
  } catch (error) {
    showMessage("inspector-error", error.message);
  }
});
byId("inspector-form").addEventListener("input", clearError);
addEventListener("hashchange", clearError);
