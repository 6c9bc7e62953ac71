import { refreshClients } from "./clients.js";
import { isSpent, showNoAnswer, showOverview } from "./dashboard.js";
import { byId, prose, zone } from "./draw.js";
import { refreshInspector } from "./inspector.js";
import { offerModels } from "./prompt.js";
import { showRequests } from "./requests.js";
import { NoAnswer, read, redeemTicket, SignedOut, token } from "./session.js";
import { addView, isViewAddress, refreshCurrentView, showCurrentView } from "./views.js";

addView("overview", "Overview", showOverview);
addView("requests", "Requests", showRequests);
addView("inspector", "Inspector", refreshInspector);
addView("clients", "Clients", refreshClients);
addView("try", "Try it", offerModels);

const POLL_MS = 1000;
let timer;

function showReadiness(label, advice = "") {
  prose("readiness", label);
  prose("notice", advice);
  byId("readiness").className = `badge ${advice ? "bad" : "good"}`;
  byId("dashboard").classList.toggle("stale", label === "No answer");
}

function showHealth({ ready, message, budgets, warnings, version, demo }) {
  const spent = budgets.filter(isSpent).map(({ name, resets }) => `${name} is spent, so paid requests under it are refused until ${resets}.`);
  const label = ready ? (spent.length ? "Cap spent" : "Ready") : "Not ready";
  showReadiness(label, [message, ...spent].filter(Boolean).join("\n"));
  prose("warnings", warnings.join("\n"));
  const hours = zone.offsetSeconds / 3600;
  prose("about", `Version ${version} · times are the bridge's, UTC${hours < 0 ? "" : "+"}${hours}${demo ? " · demo: answers are not from Gemini" : ""}`);
}

function showInspectorNotice({ on, client, seconds_left } = {}) {
  const whose = client ? `the conversations of ${client}` : "every client's conversations";
  prose("inspector-notice", on ? `The inspector is on. It keeps ${whose} in memory for ${Math.ceil(seconds_left / 60)} more min.` : "");
}

function showView(isSignedIn) {
  const hadFocus = byId("sign-in").contains(document.activeElement);
  byId("dashboard").hidden = byId("views").hidden = byId("sign-out").hidden = !isSignedIn;
  byId("notices").hidden = !isSignedIn;
  byId("sign-in").hidden = isSignedIn;
  if (isSignedIn && hadFocus) byId("views").querySelector("[aria-current]").focus();
}

function signOut(why) {
  token.forget();
  showReadiness("", why);
  showView(false);
  byId("token").focus();
}

async function poll() {
  if (!token.get()) return signOut();
  try {
    const status = await read("status");
    zone.offsetSeconds = status.utc_offset_seconds;
    await refreshCurrentView(status);
    showHealth(status);
    showInspectorNotice(status.inspector);
    showView(true);
  } catch (error) {
    if (error instanceof SignedOut) return signOut(error.message);
    showReadiness(error instanceof NoAnswer ? "No answer" : "Error", error.message);
    showNoAnswer();
  }
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
}

async function begin() {
  try {
    if (!isViewAddress()) await redeemTicket();
  } catch (error) {
    if (!token.get()) return signOut(error instanceof NoAnswer ? error.message : "That link has expired. Run `geminibridge ui` again.");
  }
  showCurrentView();
  poll();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  showCurrentView();
  byId("token").value = "";
  poll();
});
byId("sign-out").addEventListener("click", () => {
  token.forget();
  location.reload();
});
addEventListener("hashchange", begin);
begin();
