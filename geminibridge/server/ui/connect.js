import { copyText } from "./clipboard.js";
import { button, byId, describeLimits, html, showMessage, showOutcome } from "./draw.js";
import { apiGet, apiPost } from "./session.js";

const MASK = "••••••••";
const FIELD = /^([A-Z][\w ()/.-]*):\s+(\S.*)$/;
const secrets = new Map(); // made in this tab, by tool. The bridge cannot show one again.
let tools = [];
let isCopying = false;

const selectedTool = () => tools[byId("tool").selectedIndex];

export function withSecret(text, secret) {
  return text.replaceAll("<TOKEN>", () => secret);
}

// A tool's fields share one secret, for as long as the bridge still knows it.
async function secretFor({ name }) {
  const { clients } = await apiGet("clients");
  const earlier = secrets.get(name);
  const client = clients.find((candidate) => candidate.secrets?.some(({ id }) => id === earlier?.secret_id));
  const current = client ? { ...earlier, client } : await apiPost("clients/connect", { name });
  if (!current.problem) secrets.set(name, current);
  return current;
}

// A tool's Copy buttons then use that secret, and make no other.
export function rememberSecret(made) {
  secrets.set(made.tool, made);
}

async function copy(label, template) {
  if (isCopying) return;
  isCopying = true;
  const tool = selectedTool();
  showMessage("copied", "");
  try {
    const { secret, client, problem } = template.includes("<TOKEN>") ? await secretFor(tool) : {};
    if (problem) throw new Error(problem);
    const tokenRemark = client ? `, with a token for the client ${client.name}: ${describeLimits(client)}` : "";
    await copyText("copied", label + tokenRemark, withSecret(template, secret));
  } catch (error) {
    showOutcome("copied", "bad", `Not copied. ${error.message}`);
  }
  isCopying = false;
  byId("copied").scrollIntoView({ block: "nearest" });
}

function fieldRow(label, template) {
  const copyButton = button("Copy", () => copy(label, template), { "aria-label": `Copy ${label}` });
  return html("div", { class: "field" }, html("span", { class: "quiet" }, label), html("code", {}, withSecret(template, MASK)), copyButton);
}

// Settings whose every line is `Label: value` get a button for each, and others are one snippet.
function showSettings() {
  const { settings, where } = selectedTool();
  const fields = settings.split("\n").filter(Boolean).map((line) => FIELD.exec(line));
  const isForm = fields.every(Boolean);
  showMessage("where", where);
  showMessage("copied", "");
  byId("fields").replaceChildren(...(isForm ? fields.map(([, label, value]) => fieldRow(label, value)) : []));
  byId("snippet").textContent = isForm ? "" : withSecret(settings, MASK);
  byId("copy").hidden = isForm;
}

export function showTools(newTools) {
  if (JSON.stringify(newTools) === JSON.stringify(tools)) return;
  const selectedIndex = Math.max(byId("tool").selectedIndex, 0);
  tools = newTools;
  byId("tool").replaceChildren(...tools.map((tool) => new Option(tool.title)));
  byId("tool").selectedIndex = Math.min(selectedIndex, tools.length - 1);
  showSettings();
}

byId("tool").addEventListener("change", showSettings);
byId("copy").addEventListener("click", () => copy("the settings", selectedTool().settings));
