import { onActionDone, runAction } from "./client-actions.js";
import { showTools } from "./connect.js";
import { button, byId, describeLimits, dollars, html, numberColumn, setOptions, showMessage, showTable, sum } from "./draw.js";
import { apiGet, apiPost } from "./session.js";
import { addToken, newTokenBoxes, replaceAllTokens, showNewToken, showTokens } from "./tokens.js";

const TEXT_FIELDS = ["daily_usd", "monthly_usd", "model"]; // sent as text, for the bridge to read
const form = byId("client-form");
let editedClient; // as it was when Edit was pressed, or when a clash was told
let isWholeByDefault;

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

function allowedModel({ is_live, is_monitor, model, tier }) {
  if (!is_live) return "";
  if (is_monitor) return "metrics only";
  return `${model ?? "any"}${tier === "flex" ? " (flex)" : ""}`;
}

function clientActions(client) {
  const action = (label, handler) => button(label, () => handler(client), { "aria-label": `${label} ${client.name}` });
  if (!client.is_live) return "";
  const actions = [
    !client.is_monitor && action("Edit", edit),
    client.secrets.some((secret) => !secret.is_launch) ? action("Replace tokens", replaceAllTokens) : action("New token", addToken),
    action("Revoke", revoke),
  ];
  return html("span", { class: "actions" }, ...actions.filter(Boolean));
}

const CLIENT_COLUMNS = [
  ["Client", (client) => html("b", {}, client.name)],
  ["Model", allowedModel],
  ["History", historyMode],
  ["Today", (client) => spending(client, "today", client.daily_usd), numberColumn],
  ["This month", (client) => spending(client, "this_month", client.monthly_usd), numberColumn],
  ["", clientActions, numberColumn],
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
  const tokenBoxes = newTokenBoxes();
  const { tools, clients, problem, history_window, is_whole_by_default } = await apiGet("clients");
  showTokens(clients, problem ? [] : tokenBoxes);
  if (status) setOptions("client-models", status.models.map((name) => [name, name]));
  if (!editedClient && isWholeByDefault !== is_whole_by_default) form.elements.whole_history.checked = is_whole_by_default;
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

// What the form holds, as the bridge reads it.
function formFields() {
  const typed = TEXT_FIELDS.map((field) => [field, form.elements[field].value.trim() || "none"]);
  const tier = form.elements.flex.checked ? "flex" : "standard";
  return { ...Object.fromEntries(typed), tier, whole_history: form.elements.whole_history.checked };
}

// What the owner has left alone is not sent, so that it follows the default or a change elsewhere.
function changedFields() {
  const before = editedClient ?? { tier: "standard", whole_history: isWholeByDefault };
  return Object.fromEntries(Object.entries(formFields()).filter(([field, value]) => String(value) !== String(before[field] ?? "none")));
}

async function add() {
  const added = await apiPost("clients/add", { name: form.elements.name.value.trim(), ...changedFields() });
  showNewToken(added);
  showForm();
  return `Added ${added.client.name}: ${describeLimits(added.client)}.`;
}

async function save() {
  const { id, name } = editedClient;
  const seen = Object.fromEntries(TEXT_FIELDS.map((field) => [field, editedClient[field]]));
  const { client, clash } = await apiPost("clients/change", { id, name, seen, ...changedFields() });
  if (clash) {
    editedClient = { ...editedClient, ...clash.stored }; // so another Save replaces it
    throw new Error(clash.message);
  }
  showForm();
  return `Saved ${client.name}: ${describeLimits(client)}.`;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  runAction(editedClient ? save : add);
});
byId("client-cancel").addEventListener("click", () => {
  showForm();
  form.elements.name.focus();
});
onActionDone(refreshClients);
