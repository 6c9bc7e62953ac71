import { byId, html, link, setOptions, showMessage, withCode } from "./draw.js";
import { authorizedFetch, throwNoAnswer } from "./session.js";

// What the bridge appends to an answer of a `:search` model, for clients that show no annotations.
const LISTED_SOURCES = /\n\n(Sources|Search suggestions):(\n- \[.*\]\(\S+\))+/g;
let running; // the AbortController of the request under way

// It opens on the name that tools ask for, which steps down where an exact id would fail.
export function showModels({ models, default_model: defaultModel }) {
  const chosen = byId("model").value;
  setOptions("model", models.map((name) => [name, name]));
  byId("model").value = models.includes(chosen) ? chosen : defaultModel;
}

async function* eventsIn(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (;;) {
    const { value, done } = await reader.read().catch(throwNoAnswer);
    if (done) throw new Error("The answer was cut off.");
    const events = (unfinished + value).split("\n\n");
    unfinished = events.pop();
    for (const event of events) {
      if (event === "data: [DONE]") return;
      yield JSON.parse(event.slice("data: ".length));
    }
  }
}

// Send and Stop are two buttons, so that a second click on Stop cannot land on Send.
// Neither is ever `disabled`, which would drop the focus.
function showRunning(isRunning) {
  byId("send").ariaDisabled = isRunning;
  byId("stop").ariaDisabled = !isRunning;
  byId("answer").classList.toggle("waiting", isRunning);
}

// The answer scrolls in its own box, so Stop stays in view. It follows unless the reader went back.
function appendToAnswer(answer, ...pieces) {
  const isFollowing = answer.scrollHeight - answer.scrollTop - answer.clientHeight < 40;
  answer.append(...pieces.filter(Boolean));
  if (isFollowing) answer.scrollTop = answer.scrollHeight;
}

function picture({ image_url: { url } }) {
  const isSafe = /^data:image\/(png|jpeg|webp|gif);base64,/.test(url);
  if (!isSafe) return "\n[A picture that this page does not show]";
  const image = html("img", { src: url, alt: "The model's picture" });
  image.onload = () => image.scrollIntoView({ block: "nearest" }); // only now has it a height
  return image;
}

function linkList(label, sources) {
  const titles = new Map(sources.map(({ url, title }) => [url, title]));
  const items = [...titles].filter(([url]) => /^https?:\/\//i.test(url)).map(([url, title]) => html("li", {}, link(url, title)));
  return items.length ? html("ul", { "aria-label": label }, ...items) : null;
}

function showSources(answer, { annotations, search_suggestions: suggestions }) {
  answer.normalize();
  for (const node of answer.childNodes) {
    if (node instanceof Text) node.data = node.data.replace(LISTED_SOURCES, "");
  }
  appendToAnswer(answer, linkList("Sources", annotations.map((annotation) => annotation.url_citation)));
  if (suggestions) appendToAnswer(answer, "Google Search suggestions:", linkList("Search suggestions", suggestions.links));
}

function showFallback(headers) {
  const [provider, model, reason] = ["provider", "model", "fallback"].map((name) => headers.get(`x-geminibridge-${name}`));
  if (!reason) return;
  showMessage("fallback", `${provider}/${model} answered, because ${reason}.`);
  byId("fallback").scrollIntoView({ block: "nearest" });
}

async function streamAnswer(answer, signal) {
  const messages = [{ role: "user", content: byId("prompt").value }];
  const body = JSON.stringify({ model: byId("model").value, messages, stream: true });
  const response = await authorizedFetch("/v1/chat/completions", { method: "POST", body, signal });
  showFallback(response.headers);
  for await (const event of eventsIn(response)) {
    if (event.error) throw new Error(event.error.message);
    const { delta, finish_reason: reason } = event.choices[0];
    appendToAnswer(answer, delta.content, ...(delta.images ?? []).map(picture));
    if (delta.annotations) showSources(answer, delta);
    if (reason && reason !== "stop") appendToAnswer(answer, `\n[Ended early: ${reason}]`);
  }
}

byId("try").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (running) return;
  const answer = byId("answer");
  running = new AbortController();
  answer.replaceChildren();
  showMessage("fallback", "");
  showRunning(true);
  answer.hidden = false;
  answer.scrollIntoView({ block: "nearest" });
  try {
    await streamAnswer(answer, running.signal);
  } catch (error) {
    const [tone, message] = running.signal.aborted ? ["quiet", "Stopped"] : ["bad", error.message];
    appendToAnswer(answer, answer.textContent ? "\n" : "", html("span", { class: tone }, ...withCode(`[${message}]`)));
  }
  running = undefined;
  showRunning(false);
});

byId("stop").addEventListener("click", () => running?.abort());

byId("prompt").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("try").requestSubmit();
});
