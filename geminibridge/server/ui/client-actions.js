// Runs the owner's actions on clients and tokens, one at a time, and shows how each went.

import { byId, showOutcome } from "./draw.js";

const FIELD_LABELS = { daily_usd: "USD a day", monthly_usd: "USD a month" };
let isSending = false;
let refresh;

export function onActionDone(callback) {
  refresh = callback;
}

// `work` returns the message for its success.
export async function runAction(work) {
  if (isSending) return;
  isSending = true;
  try {
    const message = await work();
    await refresh().catch(() => {}); // the action stands, and the next poll reports the fault
    showOutcome("client-outcome", "good", message);
  } catch (error) {
    showOutcome("client-outcome", "bad", error.message.replace(/\w+_usd/g, (field) => FIELD_LABELS[field] ?? field));
  }
  isSending = false;
  byId("client-outcome").scrollIntoView({ block: "nearest" });
}
