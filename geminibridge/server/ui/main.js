import { refreshClients } from "./clients.js";
import { isSpent, showNoAnswer, showOverview } from "./dashboard.js";
import { byId, showMessage, zone } from "./draw.js";
import { refreshInspector } from "./inspector.js";
import { showModels } from "./prompt.js";
import { showRequests } from "./requests.js";
import { apiGet, hasTicket, NoAnswer, redeemTicket, SignedOut, token } from "./session.js";
import { addView, isViewAddress, refreshCurrentView, showCurrentView } from "./views.js";

addView("overview", "Overview", showOverview);
addView("requests", "Requests", showRequests);
addView("inspector", "Inspector", refreshInspector);
addView("clients", "Clients", refreshClients);
addView("try", "Try it", showModels);

const POLL_MS = 1000;
let pollTimer;

function showReadiness(label, advice = "") {
  showMessage("readiness", label);
  showMessage("notice", advice);
  byId("readiness").className = `badge ${advice ? "bad" : "good"}`;
  byId("dashboard").classList.toggle("stale", label === "No answer");
}

function showHealth({ ready, message, budgets, warnings, step_down: stepDown, detour, version, demo }) {
  const spentNotices = budgets
    .filter(isSpent)
    .map(({ name, resets }) => `${name} is spent, so paid requests under it are refused until ${resets}.`);
  let label = "Ready";
  if (!ready) label = "Not ready";
  else if (spentNotices.length) label = "Cap spent";
  showReadiness(label, [message, ...spentNotices].filter(Boolean).join("\n"));
  showMessage("warnings", warnings.join("\n"));
  showMessage("answering", [stepDown, detour?.message].filter(Boolean).join("\n"));

  const hours = zone.offsetSeconds / 3600;
  const facts = [`Version ${version}`, `times are the bridge's, UTC${hours < 0 ? "" : "+"}${hours}`];
  if (demo) facts.push("demo: answers are not from Gemini");
  showMessage("about", facts.join(" · "));
}

function showInspectorNotice({ on, client, seconds_left } = {}) {
  const scope = client ? `the conversations of ${client}` : "every client's conversations";
  const minutes = Math.ceil(seconds_left / 60);
  const notice = `The inspector is on. It keeps ${scope} in memory for ${minutes} more min.`;
  showMessage("inspector-notice", on ? notice : "");
}

// Shows either the dashboard or the sign-in form.
function showSignedIn(isSignedIn) {
  const hadFocus = byId("sign-in").contains(document.activeElement);
  for (const id of ["dashboard", "views", "sign-out", "notices"]) byId(id).hidden = !isSignedIn;
  byId("sign-in").hidden = isSignedIn;
  if (isSignedIn && hadFocus) byId("views").querySelector("[aria-current]").focus();
}

function signOut(reason) {
  token.forget();
  showReadiness("", reason);
  showSignedIn(false);
  byId("token").focus();
}

async function poll() {
  if (!token.get()) return signOut();
  try {
    const status = await apiGet("status");
    zone.offsetSeconds = status.utc_offset_seconds;
    await refreshCurrentView(status);
    showHealth(status);
    showInspectorNotice(status.inspector);
    showSignedIn(true);
  } catch (error) {
    if (error instanceof SignedOut) return signOut(error.message);
    showReadiness(error instanceof NoAnswer ? "No answer" : "Error", error.message);
    showMessage("answering", "");
    showNoAnswer();
  }
  clearTimeout(pollTimer);
  pollTimer = setTimeout(poll, POLL_MS);
}

// Shows the view that the address names, or signs in with the ticket that it holds.
async function openAddress() {
  const isMistyped = !isViewAddress() && !hasTicket();
  showMessage("address-notice", isMistyped ? "The address names no view of this page, so this is the overview." : "");
  try {
    if (hasTicket()) await redeemTicket();
  } catch (error) {
    const expired = "That link has expired. Run `geminibridge ui` again.";
    if (!token.get()) return signOut(error instanceof NoAnswer ? error.message : expired);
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
addEventListener("hashchange", openAddress);
openAddress();
