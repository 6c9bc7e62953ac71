import { copyText } from "./clipboard.js";
import { offerTools } from "./connect.js";
import { button, byId, dollars, html, moment, number, offerOptions, prose, report, table, terms } from "./draw.js";
import { read, send } from "./session.js";

const TYPED = ["daily_usd", "monthly_usd", "model"]; // sent as text, for the bridge to read
const form = byId("client-form");
let editing; // the client as it was when Edit was pressed
let isWholeByDefault;
let isSending = false;

function spending(client, period, cap = null) {
  const spent = client[`spent_${period}`];
  const text = `${dollars(spent)}${client[`unpriced_${period}`] ? " + unpriced" : ""}${cap === null ? "" : ` of ${dollars(cap)}`}`;
  return cap !== null && spent >= cap ? html("b", { class: "bad" }, `${text}, spent`) : text;
}

function access({ is_live, is_monitor, model }) {
  if (!is_live) return "";
  return is_monitor ? "metrics only" : (model ?? "any");
}

function actions(client) {
  const action = (label, act) => button(label, () => act(client), { "aria-label": `${label} ${client.name}` });
  return client.is_live ? html("span", {}, client.is_monitor ? "" : action("Edit", edit), " ", action("Revoke", revoke)) : "";
}

const COLUMNS = [
  ["Client", (client) => html("b", {}, client.name)],
  ["Model", access],
  ["History", (client) => (client.is_live && !client.is_monitor ? (client.whole_history ? "whole" : "window") : "")],
  ["Today", (client) => spending(client, "today", client.daily_usd), number],
  ["This month", (client) => spending(client, "this_month", client.monthly_usd), number],
  ["", actions, number],
];

// A launch's secret ends with it, and a new one could not reach the running tool.
function secretActions(secret) {
  const action = (label, act) => button(label, () => act(secret), { "aria-label": `${label} the token ${secret.id}` });
  return html("span", {}, secret.is_launch ? "" : action("Replace", replace), " ", action("End", end));
}

const SECRETS = [
  ["Client", ({ client }) => html("b", {}, client.name)],
  ["Id", ({ id, is_launch }) => (is_launch ? `${id} (a launch)` : id)],
  ["Made", ({ made }) => (made ? moment(made) : "unknown")],
  ["Last used", ({ made, last_used }) => (last_used ? moment(last_used) : made ? "never" : "unknown")],
  ["", secretActions, number],
];

export async function refreshClients(status) {
  const offered = [...byId("new-tokens").children]; // one that comes during the reading is not in it
  const { tools, clients, problem, history_window: kept, is_whole_by_default } = await read("clients");
  const secrets = clients.flatMap((client) => client.secrets?.map((secret) => ({ ...secret, client })) ?? []);
  for (const box of offered) if (!problem && !secrets.some(({ id }) => id === box.dataset.secret)) box.remove();
  table("secrets", SECRETS, secrets, "None.");
  if (status) offerOptions("client-models", status.models.map((name) => [name, name]));
  const figures = ["spent_today", "spent_this_month", "unpriced_today", "unpriced_this_month"];
  const sum = (name) => [name, clients.reduce((total, client) => total + client[name], 0)];
  const total = { name: "Total", ...Object.fromEntries(figures.map(sum)) };
  if (isWholeByDefault === undefined) form.elements.whole_history.checked = is_whole_by_default;
  isWholeByDefault = is_whole_by_default;
  offerTools(tools);
  prose("clients-problem", problem ?? "");
  table("clients", COLUMNS, clients.length ? [...clients, total] : [], "No tool has a token of its own yet.");
  prose(
    "history-help",
    kept
      ? `The history window sends only the last ${kept} messages of a plain chat, which costs less. With whole history, the model gets them all.`
      : "The history window is off (`MAX_HISTORY_MESSAGES` is 0), so the model gets every message either way.",
  );
}

// The form edits `client`, or adds one if there is none.
function showForm(client) {
  editing = client;
  for (const field of ["name", ...TYPED]) form.elements[field].value = client?.[field] ?? "";
  form.elements.whole_history.checked = client?.whole_history ?? isWholeByDefault;
  byId("client-form-title").textContent = client ? `Edit ${client.name}` : "Add a client";
  byId("client-submit").textContent = client ? "Save" : "Add";
  byId("client-name").hidden = Boolean(client);
  byId("client-cancel").hidden = !client;
}

function edit(client) {
  showForm(client);
  prose("client-outcome", "");
  form.elements.daily_usd.focus();
}

// `work` returns the words for its success.
async function act(work) {
  if (isSending) return;
  isSending = true;
  try {
    const words = await work();
    await refreshClients().catch(() => {}); // the action stands, and the next poll reports the fault
    report("client-outcome", "good", words);
  } catch (error) {
    report("client-outcome", "bad", error.message.replace("daily_usd", "USD a day").replace("monthly_usd", "USD a month"));
  }
  isSending = false;
  byId("client-outcome").scrollIntoView({ block: "nearest" });
}

function revoke({ id, name }) {
  const lost = "Its caps and its model go too. To keep them, replace its token instead.";
  if (!confirm(`Revoke ${name}? Whatever uses its token stops working at once. ${lost}`)) return;
  act(async () => {
    await send("clients/revoke", { id, name });
    if (editing?.id === id) showForm();
    prose("copied", "");
    byId("clients-title").focus(); // the button is about to go
    return `Revoked ${name}.`;
  });
}

function actOnSecret(verb, action, done, { id: secret_id, client: { id, name } }) {
  if (!confirm(`${verb} this token of ${name}? Whatever uses it stops working at once.`)) return;
  act(async () => {
    const outcome = await send(`clients/${action}`, { id, name, secret_id });
    if (outcome.secret) showToken(outcome);
    prose("copied", "");
    byId("client-form-title").focus(); // the button is about to go, and a new token comes here
    return `${done} the token ${secret_id}. ${name} keeps its settings: ${terms(outcome.client)}.`;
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
  const words = `The token of ${name}. It is gone once you dismiss it or reload the page.`;
  const box = html("div", { "data-secret": secret_id, class: "notice" }, words, html("code", { class: "secret" }, secret), copy, " ", dismiss);
  byId("new-tokens").append(box);
}

async function add(fields) {
  if (fields.whole_history === isWholeByDefault) delete fields.whole_history; // so that it follows the default
  const made = await send("clients/add", { name: form.elements.name.value.trim(), ...fields });
  showToken(made);
  showForm();
  return `Added ${made.client.name}: ${terms(made.client)}.`;
}

// Every field is sent, so what the form showed is what holds, whatever was changed elsewhere.
async function save(fields) {
  const { client } = await send("clients/change", { id: editing.id, name: editing.name, ...fields });
  showForm();
  return `Saved ${client.name}: ${terms(client)}.`;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = TYPED.map((field) => [field, form.elements[field].value.trim() || "none"]);
  const fields = { ...Object.fromEntries(typed), whole_history: form.elements.whole_history.checked };
  act(() => (editing ? save(fields) : add(fields)));
});
byId("client-cancel").addEventListener("click", () => {
  showForm();
  form.elements.name.focus();
});
