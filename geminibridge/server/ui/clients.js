import { copyText } from "./clipboard.js";
import { showTools } from "./connect.js";
import { button, byId, describeLimits, dollars, formatTime, html, numberColumn, setOptions, showMessage, showOutcome, showTable, sum } from "./draw.js";
import { apiGet, apiPost } from "./session.js";

const TEXT_FIELDS = ["daily_usd", "monthly_usd", "model"]; // sent as text, for the bridge to read
const form = byId("client-form");
let editedClient; // the client as it was when Edit was pressed
let isWholeByDefault;
let isSending = false;

function spending(client, period, cap = null) {
  const spent = client[`spent_${period}`];
  let text = dollars(spent);
  if (client[`unpriced_${period}`]) text += " + unpriced";
  if (cap === null) return text;
  text += ` of ${dollars(cap)}`;
  return spent >= cap ? html("b", { class: "bad" }, `${text}, spent`) : text;
}

function historyMode({ is_live, is_monitor, whole_history }) {
  if (!is_live || is_monitor) return "";
  return whole_history ? "whole" : "window";
}

function lastUse({ made, last_used }) {
  if (last_used) return formatTime(last_used);
  return made ? "never" : "unknown";
}

function allowedModel({ is_live, is_monitor, model, tier }) {
  if (!is_live) return "";
  if (is_monitor) return "metrics only";
  return `${model ?? "any"}${tier === "flex" ? " (flex)" : ""}`;
}

function clientActions(client) {
  const action = (label, handler) => button(label, () => handler(client), { "aria-label": `${label} ${client.name}` });
  if (!client.is_live) return "";
  return html("span", {}, client.is_monitor ? "" : action("Edit", edit), " ", action("Revoke", revoke));
}

const CLIENT_COLUMNS = [
  ["Client", (client) => html("b", {}, client.name)],
  ["Model", allowedModel],
  ["History", historyMode],
  ["Today", (client) => spending(client, "today", client.daily_usd), numberColumn],
  ["This month", (client) => spending(client, "this_month", client.monthly_usd), numberColumn],
  ["", clientActions, numberColumn],
];

// A launch's secret ends with it, and a new one could not reach the running tool.
function secretActions(secret) {
  const action = (label, handler) => button(label, () => handler(secret), { "aria-label": `${label} the token ${secret.id}` });
  return html("span", {}, secret.is_launch ? "" : action("Replace", replace), " ", action("End", end));
}

const SECRET_COLUMNS = [
  ["Client", ({ client }) => html("b", {}, client.name)],
  ["Id", ({ id, is_launch }) => (is_launch ? `${id} (a launch)` : id)],
  ["Made", ({ made }) => (made ? formatTime(made) : "unknown")],
  ["Last used", lastUse],
  ["", secretActions, numberColumn],
];

function totalRow(clients) {
  const row = { name: "Total" };
  for (const figure of ["spent_today", "spent_this_month", "unpriced_today", "unpriced_this_month"]) {
    row[figure] = sum(clients.map((client) => client[figure]));
  }
  return row;
}

function historyHelp(windowSize) {
  if (!windowSize) return "The history window is off (`MAX_HISTORY_MESSAGES` is 0), so the model gets every message either way.";
  return `The history window sends only the last ${windowSize} messages of a plain chat, which costs less. With whole history, the model gets them all.`;
}

export async function refreshClients(status) {
  // Listed first, since a token that is made during the request is not in its reply.
  const tokenBoxes = [...byId("new-tokens").children];
  const { tools, clients, problem, history_window, is_whole_by_default } = await apiGet("clients");
  const secrets = clients.flatMap((client) => client.secrets?.map((secret) => ({ ...secret, client })) ?? []);
  for (const box of tokenBoxes) {
    const isRevoked = !problem && !secrets.some(({ id }) => id === box.dataset.secret);
    if (isRevoked) box.remove();
  }
  showTable("secrets", SECRET_COLUMNS, secrets, "None.");
  if (status) setOptions("client-models", status.models.map((name) => [name, name]));
  if (isWholeByDefault === undefined) form.elements.whole_history.checked = is_whole_by_default;
  isWholeByDefault = is_whole_by_default;
  showTools(tools);
  showMessage("clients-problem", problem ?? "");
  const rows = clients.length ? [...clients, totalRow(clients)] : [];
  showTable("clients", CLIENT_COLUMNS, rows, "No tool has a token of its own yet.");
  showMessage("history-help", historyHelp(history_window));
}

// The form edits `client`, or adds one if there is none.
function showForm(client) {
  editedClient = client;
  for (const field of ["name", ...TEXT_FIELDS]) form.elements[field].value = client?.[field] ?? "";
  form.elements.whole_history.checked = client?.whole_history ?? isWholeByDefault;
  form.elements.flex.checked = client?.tier === "flex";
  byId("client-form-title").textContent = client ? `Edit ${client.name}` : "Add a client";
  byId("client-submit").textContent = client ? "Save" : "Add";
  byId("client-name").hidden = Boolean(client);
  byId("client-cancel").hidden = !client;
}

function edit(client) {
  showForm(client);
  showMessage("client-outcome", "");
  form.elements.daily_usd.focus();
}

// Runs one action at a time, and shows how it went. `work` returns the message for its success.
async function runAction(work) {
  if (isSending) return;
  isSending = true;
  try {
    const message = await work();
    await refreshClients().catch(() => {}); // the action stands, and the next poll reports the fault
    showOutcome("client-outcome", "good", message);
  } catch (error) {
    showOutcome("client-outcome", "bad", error.message.replace("daily_usd", "USD a day").replace("monthly_usd", "USD a month"));
  }
  isSending = false;
  byId("client-outcome").scrollIntoView({ block: "nearest" });
}

function revoke({ id, name }) {
  const warning = "Its caps and its model go too. To keep them, replace its token instead.";
  if (!confirm(`Revoke ${name}? Whatever uses its token stops working at once. ${warning}`)) return;
  runAction(async () => {
    await apiPost("clients/revoke", { id, name });
    if (editedClient?.id === id) showForm();
    showMessage("copied", "");
    byId("clients-title").focus(); // the button is about to go
    return `Revoked ${name}.`;
  });
}

function actOnSecret(verb, action, pastVerb, { id: secret_id, client: { id, name } }) {
  if (!confirm(`${verb} this token of ${name}? Whatever uses it stops working at once.`)) return;
  runAction(async () => {
    const outcome = await apiPost(`clients/${action}`, { id, name, secret_id });
    if (outcome.secret) showToken(outcome);
    showMessage("copied", "");
    byId("client-form-title").focus(); // the button is about to go, and a new token comes here
    return `${pastVerb} the token ${secret_id}. ${name} keeps its settings: ${describeLimits(outcome.client)}.`;
  });
}

const replace = (secret) => actOnSecret("Replace", "replace-secret", "Replaced", secret);
const end = (secret) => actOnSecret("End", "revoke-secret", "Ended", secret);

// It stays until it is dismissed or revoked, since the bridge cannot show it again.
function showToken({ client: { name }, secret, secret_id }) {
  const copy = button("Copy", () => copyText("client-outcome", `the token of ${name}`, secret), { "aria-label": `Copy the token of ${name}` });
  const dismiss = button("Dismiss", () => {
    box.remove();
    byId("client-submit").focus();
  });
  const message = `The token of ${name}. It is gone once you dismiss it or reload the page.`;
  const box = html("div", { "data-secret": secret_id, class: "notice" }, message, html("code", { class: "secret" }, secret), copy, " ", dismiss);
  byId("new-tokens").append(box);
}

async function add(fields) {
  if (fields.whole_history === isWholeByDefault) delete fields.whole_history; // so that it follows the default
  const added = await apiPost("clients/add", { name: form.elements.name.value.trim(), ...fields });
  showToken(added);
  showForm();
  return `Added ${added.client.name}: ${describeLimits(added.client)}.`;
}

// Every field is sent, so what the form showed is what holds, whatever was changed elsewhere.
async function save(fields) {
  const { client } = await apiPost("clients/change", { id: editedClient.id, name: editedClient.name, ...fields });
  showForm();
  return `Saved ${client.name}: ${describeLimits(client)}.`;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = TEXT_FIELDS.map((field) => [field, form.elements[field].value.trim() || "none"]);
  const tier = form.elements.flex.checked ? "flex" : "standard";
  const fields = { ...Object.fromEntries(typed), tier, whole_history: form.elements.whole_history.checked };
  runAction(() => (editedClient ? save(fields) : add(fields)));
});
byId("client-cancel").addEventListener("click", () => {
  showForm();
  form.elements.name.focus();
});
