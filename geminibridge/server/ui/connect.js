import { copyText } from "./clipboard.js";
import { button, byId, html, prose, report, terms } from "./draw.js";
import { read, send } from "./session.js";

const MASK = "••••••••";
const FIELD = /^([A-Z][\w ()/.-]*):\s+(\S.*)$/;
const secrets = new Map(); // made in this tab, by tool. The bridge cannot show one again.
let tools = [];
let isCopying = false;

const chosen = () => tools[byId("tool").selectedIndex];

function filled(text, secret) {
  return text.replaceAll("<TOKEN>", () => secret);
}

// A tool's fields share one secret, for as long as the bridge still knows it.
async function secretFor({ name }) {
  const { clients } = await read("clients");
  const made = secrets.get(name);
  const client = clients.find((each) => each.secrets?.some(({ id }) => id === made?.secret_id));
  secrets.set(name, client ? { ...made, client } : await send("clients/connect", { name }));
  return secrets.get(name);
}

async function copy(label, template) {
  if (isCopying) return;
  isCopying = true;
  const tool = chosen();
  prose("copied", "");
  try {
    const { secret, client } = template.includes("<TOKEN>") ? await secretFor(tool) : {};
    const whose = client ? `, with a token for the client ${client.name}: ${terms(client)}` : "";
    await copyText("copied", label + whose, filled(template, secret));
  } catch (error) {
    report("copied", "bad", `Not copied. ${error.message}`);
  }
  isCopying = false;
  byId("copied").scrollIntoView({ block: "nearest" });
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

export function offerTools(known) {
  if (JSON.stringify(known) === JSON.stringify(tools)) return;
  const place = Math.max(byId("tool").selectedIndex, 0);
  tools = known;
  byId("tool").replaceChildren(...tools.map((tool) => new Option(tool.title)));
  byId("tool").selectedIndex = Math.min(place, tools.length - 1);
  show();
}

byId("tool").addEventListener("change", show);
byId("copy").addEventListener("click", () => copy("the settings", chosen().settings));
