import { refreshClients } from "./clients.js";
import { showNoAnswer, showStatus, showUsage } from "./dashboard.js";
import { byId, prose } from "./draw.js";
import { refreshInspector } from "./inspector.js";
import { offerModels } from "./prompt.js";
import { showRequests } from "./requests.js";
import { read, redeemTicket, SignedOut, token } from "./session.js";
import { addView, isViewAddress, refreshCurrentView, showCurrentView } from "./views.js";

addView("overview", "Overview");
addView("requests", "Requests");
addView("inspector", "Inspector", refreshInspector);
addView("clients", "Clients");
addView("try", "Try it");

const POLL_MS = 1000;
const SLOW_EVERY = 5; // polls between readings of what changes slowly
let polls = 0;
let timer;

function showReadiness(label, advice = "") {
  prose("readiness", label);
  prose("notice", advice);
  byId("readiness").className = `badge ${advice ? "bad" : "good"}`;
  byId("dashboard").classList.toggle("stale", label === "No answer");
}

function showInspectorNotice({ on, client, seconds_left } = {}) {
  const whose = client ? `the conversations of ${client}` : "every client's conversations";
  prose("inspector-notice", on ? `The inspector is on. It keeps ${whose} in memory for ${Math.ceil(seconds_left / 60)} more min.` : "");
}

function showView(isSignedIn) {
  byId("dashboard").hidden = byId("views").hidden = byId("sign-out").hidden = !isSignedIn;
  byId("sign-in").hidden = isSignedIn;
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
    if (polls++ % SLOW_EVERY === 0) {
      showUsage(await read("usage"));
      await refreshClients();
    }
    showStatus(status);
    showRequests(status.recent);
    offerModels(status.models);
    showInspectorNotice(status.inspector);
    await refreshCurrentView(status);
    showReadiness(status.ready ? "Ready" : "Not ready", status.message);
    showView(true);
  } catch (error) {
    if (error instanceof SignedOut) return signOut("That token is wrong, or has been replaced.");
    const isSilent = error instanceof TypeError || error instanceof DOMException;
    showReadiness("No answer", isSilent ? "The bridge does not answer. Is it running?" : error.message);
    showNoAnswer();
    polls = 0; // it may come back with other settings
  }
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
}

async function begin() {
  try {
    if (!isViewAddress()) await redeemTicket();
  } catch {
    if (!token.get()) return signOut("That link has expired. Run `geminibridge ui` again.");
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
