import { forgetSecret, offerTools } from "./connect.js";
import { button, byId, dollars, html, prose, table } from "./draw.js";
import { read, send } from "./session.js";

const form = byId("client-form");
const number = () => "number";
const against = (spent, cap) => `${dollars(spent)}${(cap ?? null) === null ? "" : ` of ${dollars(cap)}`}`;
let known = [];

const COLUMNS = [
  ["Client", (client) => client.name],
  ["History", (client) => (client.is_live ? (client.whole_history ? "whole" : "window") : "")],
  ["Today", (client) => against(client.spent_today, client.daily_usd), number],
  ["This month", (client) => against(client.spent_this_month, client.monthly_usd), number],
  ["", ({ name, is_live }) => (is_live ? html("span", {}, action("Edit", name, edit), " ", action("Revoke", name, revoke)) : "")],
];

const action = (label, name, act) => button(label, () => act(name), { "aria-label": `${label} ${name}` });
const exists = (name) => known.find((client) => client.name.toLowerCase() === name.toLowerCase());

export async function refreshClients() {
  const { tools, clients, problem } = await read("clients");
  known = clients.filter((client) => client.is_live);
  const sum = (name) => clients.reduce((total, client) => total + client[name], 0);
  if (clients.length) clients.push({ name: "Total", spent_today: sum("spent_today"), spent_this_month: sum("spent_this_month") });
  offerTools(tools, refreshClients);
  table("clients", COLUMNS, clients, problem ?? "No tool has a token of its own yet.");
}

function edit(name) {
  const client = exists(name);
  for (const field of ["name", "daily_usd", "monthly_usd"]) form.elements[field].value = client[field] ?? "";
  form.elements.whole_history.checked = client.whole_history;
  form.elements.daily_usd.focus();
}

async function act(action, fields, outcome) {
  try {
    prose("client-outcome", outcome((await send(`clients/${action}`, fields)).secret));
    form.reset();
    await refreshClients();
  } catch (error) {
    prose("client-outcome", error.message);
  }
}

function revoke(name) {
  if (!confirm(`Revoke ${name}? Whatever uses its token stops working at once.`)) return;
  forgetSecret(name);
  act("revoke", { name }, () => `Revoked ${name}.`);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const { name, daily_usd, monthly_usd, whole_history } = form.elements;
  const cap = (input) => (input.value === "" ? null : input.valueAsNumber);
  const fields = {
    name: name.value.trim(),
    daily_usd: cap(daily_usd),
    monthly_usd: cap(monthly_usd),
    whole_history: whole_history.checked,
  };
  if (exists(fields.name)) act("set", fields, () => `Saved ${fields.name}.`);
  else act("add", fields, (secret) => `The token of ${fields.name}, shown only now: \`${secret}\``);
});
