import { copyText } from "./clipboard.js";
import { offerTools } from "./connect.js";
import { button, byId, dollars, html, number, prose, report, table } from "./draw.js";
import { read, send } from "./session.js";

const CAPS = ["daily_usd", "monthly_usd"];
const form = byId("client-form");
let editing; // the client as it was when Edit was pressed
let isWholeByDefault;
let isSending = false;

function spending(spent, cap = null) {
  if (cap === null) return dollars(spent);
  const text = `${dollars(spent)} of ${dollars(cap)}`;
  return spent >= cap ? html("b", { class: "bad" }, `${text}, spent`) : text;
}

function access({ is_live, is_monitor, model }) {
  if (!is_live) return "";
  return is_monitor ? "metrics only" : (model ?? "any");
}

function actions(client) {
  const action = (label, act) => button(label, () => act(client), { "aria-label": `${label} ${client.name}` });
  return client.is_live ? html("span", {}, action("Edit", edit), " ", action("Revoke", revoke)) : "";
}

const COLUMNS = [
  ["Client", (client) => html("b", {}, client.name)],
  ["Model", access],
  ["History", (client) => (client.is_live && !client.is_monitor ? (client.whole_history ? "whole" : "window") : "")],
  ["Today", (client) => spending(client.spent_today, client.daily_usd), number],
  ["This month", (client) => spending(client.spent_this_month, client.monthly_usd), number],
  ["", actions, number],
];

export async function refreshClients() {
  const { tools, clients, problem, history_window: kept, is_whole_by_default } = await read("clients");
  const sum = (name) => clients.reduce((total, client) => total + client[name], 0);
  const total = { name: "Total", spent_today: sum("spent_today"), spent_this_month: sum("spent_this_month") };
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
  for (const field of ["name", ...CAPS]) form.elements[field].value = client?.[field] ?? "";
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
  if (!confirm(`Revoke ${name}? Whatever uses its token stops working at once.`)) return;
  act(async () => {
    await send("clients/revoke", { id, name });
    if (editing?.id === id) showForm();
    byId(`token-of-${name}`)?.remove();
    byId("clients-title").focus(); // the button is about to go
    return `Revoked ${name}.`;
  });
}

// It stays until it is dismissed, since the bridge cannot show it again.
function showToken(name, secret) {
  const copy = button("Copy", () => copyText("client-outcome", `the token of ${name}`, secret), { "aria-label": `Copy the token of ${name}` });
  const dismiss = button("Dismiss", () => {
    box.remove();
    byId("client-submit").focus();
  });
  const words = `The token of ${name}. It is gone once you dismiss it or reload the page.`;
  const box = html("div", { id: `token-of-${name}`, class: "notice" }, words, html("code", { class: "secret" }, secret), copy, " ", dismiss);
  byId("new-tokens").append(box);
}

async function add(fields) {
  const name = form.elements.name.value.trim();
  if (fields.whole_history === isWholeByDefault) delete fields.whole_history; // so that it follows the default
  showToken(name, (await send("clients/add", { name, ...fields })).secret);
  showForm();
  return `Added ${name}.`;
}

// Only what the owner changed is sent, so a change that was made elsewhere stays.
async function save(fields) {
  const { id, name } = editing;
  const changed = Object.entries(fields).filter(([field, value]) => value !== editing[field]);
  const remove = changed.filter(([, value]) => value === null).map(([field]) => field);
  await send("clients/change", { id, name, remove, ...Object.fromEntries(changed) });
  showForm();
  return `Saved ${name}.`;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const caps = CAPS.map((field) => [field, form.elements[field].value === "" ? null : form.elements[field].valueAsNumber]);
  const fields = { ...Object.fromEntries(caps), whole_history: form.elements.whole_history.checked };
  act(() => (editing ? save(fields) : add(fields)));
});
byId("client-cancel").addEventListener("click", () => {
  showForm();
  form.elements.name.focus();
});
