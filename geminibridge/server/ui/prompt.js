import { byId } from "./draw.js";
import { call } from "./session.js";

let running;

export function offerModels(models) {
  if (!byId("model").length) byId("model").append(...models.map((name) => new Option(name)));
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

async function ask(answer, signal) {
  const messages = [{ role: "user", content: byId("prompt").value }];
  const body = JSON.stringify({ model: byId("model").value, messages, stream: true });
  for await (const event of eventsIn(await call("/v1/chat/completions", { method: "POST", body, signal }))) {
    if (event.error) throw new Error(event.error.message);
    const { delta, finish_reason: reason } = event.choices[0];
    answer.append(delta.content ?? "", reason && reason !== "stop" ? `\n[Ended early: ${reason}]` : "");
  }
}

byId("try").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (running) return running.abort();
  const answer = byId("answer");
  running = new AbortController();
  answer.replaceChildren();
  byId("send").textContent = "Stop";
  try {
    await ask(answer, running.signal);
  } catch (error) {
    answer.append(`${answer.textContent && "\n"}[${running.signal.aborted ? "Stopped" : error.message}]`);
  }
  running = undefined;
  byId("send").textContent = "Send";
});

byId("prompt").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("try").requestSubmit();
});
