// The clients' tokens: their table, the search for one that has leaked, and each new one.

import { runAction } from "./client-actions.js";
import { copyText } from "./clipboard.js";
import { rememberSecret, withSecret } from "./connect.js";
import { button, byId, describeLimits, formatTime, html, numberColumn, showMessage, showTable, withCode } from "./draw.js";
import { apiPost } from "./session.js";

const STOPS_AT_ONCE = "Whatever uses it stops working at once.";

function lastUse({ made, last_used }) {
  if (last_used) return formatTime(last_used);
  return made ? "never" : "unknown";
}

// A launch's secret ends with it, and a new one could not reach the running tool.
function secretActions(secret) {
  const action = (label, handler) => button(label, () => handler(secret), { "aria-label": `${label} the token ${secret.id}` });
  return html("span", {}, secret.is_launch ? "" : action("Replace", replace), " ", action("End", end));
}

const COLUMNS = [
  ["Client", ({ client }) => html("b", {}, client.name)],
  ["Id", ({ id, is_launch }) => (is_launch ? `${id} (a launch)` : id)],
  ["Token", ({ ends_in }) => (ends_in ? `gb-…${ends_in}` : "unknown")],
  ["Made", ({ made }) => (made ? formatTime(made) : "unknown")],
  ["Last used", lastUse],
  ["", secretActions, numberColumn],
];

export const newTokenBoxes = () => [...byId("new-tokens").children];

// `boxes` were listed before `clients` were asked for, and those whose tokens have ended now go.
export function showTokens(clients, boxes) {
  const secrets = clients.flatMap((client) => client.secrets?.map((secret) => ({ ...secret, client })) ?? []);
  for (const box of boxes) {
    if (!secrets.some(({ id }) => id === box.dataset.secret)) box.remove();
  }
  showTable("secrets", COLUMNS, secrets, "None.");
}

// It stays until it is dismissed or revoked, since the bridge cannot show it again. Returns its Copy button.
export function showNewToken(made) {
  const { name } = made.client;
  const label = `the ${made.tool ? "settings" : "token"} of ${name}`;
  const text = made.tool ? withSecret(made.settings, made.secret) : made.secret;
  if (made.tool) rememberSecret(made);
  const copy = button("Copy", () => copyText("client-outcome", label, text), { "aria-label": `Copy ${label}` });
  const dismiss = button("Dismiss", () => {
    box.remove();
    byId("client-submit").focus();
  });
  const opening = made.tool ? `The settings of ${name}, with its new token. ${made.where}` : `The token of ${name}.`;
  const message = `${opening} It is gone once you dismiss it or reload the page. ${made.problem ?? ""}`;
  const box = html("div", { "data-secret": made.secret_id, class: "notice" }, ...withCode(message), html("code", { class: "secret" }, text), copy, " ", dismiss);
  byId("new-tokens").append(box);
  return copy;
}

function describeOthers({ client, secret_id: newId }) {
  const others = client.secrets.filter(({ id }) => id !== newId).length;
  if (!others) return "";
  return others === 1 ? " Its other token still works." : ` Its ${others} other tokens still work.`;
}

// Returns the message that says how it went, which starts with `done`.
async function changeTokens(action, { id, name }, done, secret_id) {
  const outcome = await apiPost(`clients/${action}`, { id, name, secret_id });
  const next = outcome.secret ? showNewToken(outcome) : byId("client-form-title");
  next.focus(); // the button that was pressed may be about to go
  showMessage("copied", "");
  return `${done} ${name} keeps its settings: ${describeLimits(outcome.client)}.${describeOthers(outcome)}`;
}

function replace({ id, client }) {
  if (!confirm(`Replace this token of ${client.name}? ${STOPS_AT_ONCE}`)) return;
  runAction(() => changeTokens("replace-secret", client, `Replaced the token ${id}.`, id));
}

function end({ id, client }) {
  if (!confirm(`End this token of ${client.name}? ${STOPS_AT_ONCE}`)) return;
  runAction(() => changeTokens("revoke-secret", client, `Ended the token ${id}.`, id));
}

export const addToken = (client) => runAction(() => changeTokens("add-secret", client, "Made a token."));

export function replaceAllTokens(client) {
  const launches = client.secrets.some((secret) => secret.is_launch) ? ", and so does its running launch" : "";
  if (!confirm(`Replace every token of ${client.name} by one new one? Whatever uses them stops working at once${launches}.`)) return;
  runAction(() => changeTokens("replace-all-secrets", client, "Replaced every token."));
}

byId("leak-form").addEventListener("submit", (event) => {
  event.preventDefault();
  runAction(async () => {
    const { secret_id, client } = await apiPost("find-secret", { secret: byId("leaked").value });
    byId("leaked").value = "";
    return changeTokens("revoke-secret", client, `Ended the token ${secret_id}.`, secret_id);
  });
});
