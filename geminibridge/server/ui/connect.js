import { byId } from "./draw.js";
import { token } from "./session.js";

let known;

function snippet(hide) {
  const values = { URL: location.origin, MODEL: known.model, TOKEN: hide(token.get()), URL_KEY: hide(known.url_key) };
  return known.clients[byId("client").selectedIndex].settings.replace(/<(\w+)>/g, (_, blank) => values[blank]);
}

function show() {
  const client = known.clients[byId("client").selectedIndex];
  const lacksKey = client.needs_url_key && !known.url_key;
  byId("where").textContent = lacksKey
    ? `This client needs a URL key. Run \`geminibridge connect ${client.name}\` to make one.`
    : client.where;
  byId("snippet").textContent = lacksKey ? "" : snippet(() => "••••••••");
  byId("copy").disabled = lacksKey;
}

export function showClients(clients) {
  if (JSON.stringify(clients) === JSON.stringify(known)) return;
  if (!known) byId("client").append(...clients.clients.map((client) => new Option(client.title)));
  known = clients;
  show();
}

byId("client").addEventListener("change", show);
byId("copy").addEventListener("click", async () => {
  try {
    await navigator.clipboard.writeText(snippet(String));
    byId("where").textContent = "Copied, with the real secret.";
  } catch {
    byId("where").textContent = "The browser refused the clipboard. Run `geminibridge connect` instead.";
  }
});
