import { byId, html, link } from "./draw.js";
import { call } from "./session.js";

let running;

export function offerModels(models) {
  const picker = byId("model");
  if (String([...picker.options].map((option) => option.text)) === String(models)) return;
  const chosen = picker.value;
  picker.replaceChildren(...models.map((name) => new Option(name, name, false, name === chosen)));
}

async function* eventsIn(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (;;) {
    const { value, done } = await reader.read();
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
function showRunning(isRunning) {
  byId("send").disabled = isRunning;
  byId("stop").disabled = !isRunning;
}

function write(answer, ...pieces) {
  const isFollowing = answer.getBoundingClientRect().bottom < innerHeight + 40;
  const isFirst = !answer.textContent;
  answer.append(...pieces.filter(Boolean));
  if (isFirst || isFollowing) answer.scrollIntoView({ block: "end" });
}

function picture({ image_url: { url } }) {
  const isSafe = /^data:image\/(png|jpeg|webp|gif);base64,/.test(url);
  return isSafe ? html("img", { src: url, alt: "The model's picture" }) : "\n[A picture that this page does not show]";
}

function sources(annotations) {
  const titles = new Map(annotations.map(({ url_citation: { url, title } }) => [url, title]));
  return [...titles]
    .filter(([url]) => /^https?:\/\//i.test(url))
    .flatMap(([href, title]) => ["\n", link(href, title)]);
}

async function ask(answer, signal) {
  const messages = [{ role: "user", content: byId("prompt").value }];
  const body = JSON.stringify({ model: byId("model").value, messages, stream: true });
  for await (const event of eventsIn(await call("/v1/chat/completions", { method: "POST", body, signal }))) {
    if (event.error) throw new Error(event.error.message);
    const { delta, finish_reason: reason } = event.choices[0];
    write(answer, ...(delta.images ?? []).map(picture), ...sources(delta.annotations ?? []));
    write(answer, delta.content, reason && reason !== "stop" ? `\n[Ended early: ${reason}]` : "");
  }
}

byId("try").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (running) return;
  const answer = byId("answer");
  running = new AbortController();
  answer.replaceChildren();
  showRunning(true);
  try {
    await ask(answer, running.signal);
  } catch (error) {
    write(answer, `${answer.textContent && "\n"}[${running.signal.aborted ? "Stopped" : error.message}]`);
  }
  running = undefined;
  showRunning(false);
});

byId("stop").addEventListener("click", () => running?.abort());

byId("prompt").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("try").requestSubmit();
});
