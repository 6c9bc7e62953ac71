import { button, byId, html, prose } from "./draw.js";
import { send } from "./session.js";

const MASK = "••••••••";
const FIELD = /^([A-Z][\w ()/.-]*):\s+(\S.*)$/;
const secrets = new Map(); // made in this tab, by tool. The bridge cannot show one again.
let tools = [];
let onChange;

const chosen = () => tools[byId("tool").selectedIndex];

function filled(text, secret) {
  return text.replaceAll("<URL>", location.origin).replace(/<TOKEN>|<URL_KEY>/g, () => secret);
}

async function secretFor(tool) {
  if (!secrets.has(tool.name)) {
    const made = send("clients/connect", { name: tool.name, whole_history: tool.whole_history });
    secrets.set(tool.name, made);
    made.then(onChange, () => secrets.delete(tool.name));
  }
  return (await secrets.get(tool.name)).secret;
}

async function copy(label, template) {
  const tool = chosen();
  const isSecret = /<TOKEN>|<URL_KEY>/.test(template);
  try {
    await navigator.clipboard.writeText(filled(template, isSecret ? await secretFor(tool) : ""));
    prose("copied", `Copied ${label}${isSecret ? `, with a token for the client ${tool.name}` : ""}.`);
  } catch (error) {
    prose("copied", `Not copied: ${error.message} Run \`geminibridge connect ${tool.name}\` instead.`);
  }
}

function field(label, template) {
  const copier = button("Copy", () => copy(label, template), { "aria-label": `Copy ${label}` });
  return html("div", { class: "field" }, html("span", { class: "quiet" }, label), html("code", {}, filled(template, MASK)), copier);
}

function show() {
  const { settings, where } = chosen();
  const fields = settings.split("\n").filter(Boolean).map((line) => FIELD.exec(line));
  const isForm = fields.every(Boolean);
  prose("where", where);
  prose("copied", "");
  byId("fields").replaceChildren(...(isForm ? fields.map(([, label, value]) => field(label, value)) : []));
  byId("snippet").textContent = isForm ? "" : filled(settings, MASK);
  byId("copy").hidden = isForm;
}

export function offerTools(known, whenClientsChange) {
  onChange = whenClientsChange;
  if (JSON.stringify(known) === JSON.stringify(tools)) return;
  const place = Math.max(byId("tool").selectedIndex, 0);
  tools = known;
  byId("tool").replaceChildren(...tools.map((tool) => new Option(tool.title)));
  byId("tool").selectedIndex = Math.min(place, tools.length - 1);
  show();
}

export const forgetSecret = (name) => secrets.delete(name);

byId("tool").addEventListener("change", show);
byId("copy").addEventListener("click", () => copy("the settings", chosen().settings));
