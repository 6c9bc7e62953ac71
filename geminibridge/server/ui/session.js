// The token lives in this tab's session storage, and travels only in a header.

export class SignedOut extends Error {
  message = "That token is wrong, or has been replaced.";
}

export class NoAnswer extends Error {
  message = "The bridge does not answer. Is it running?";
}

// The browser's own words for a lost connection, such as "Failed to fetch", help nobody.
export function noAnswer() {
  throw new NoAnswer();
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  forget: () => sessionStorage.removeItem("token"),
};

export async function call(path, options = {}, secret = token.get()) {
  if (!/^[!-~]+$/.test(secret)) throw new SignedOut();
  const headers = { authorization: `Bearer ${secret}`, "x-bridge-program": "status-page" };
  const response = await fetch(path, { ...options, headers }).catch(noAnswer);
  if (response.status === 401) throw new SignedOut();
  if (!response.ok) {
    const { error } = await response.json().catch(noAnswer);
    // After many wrong tokens, the next one is refused with a 429.
    throw response.headers.has("www-authenticate") ? new SignedOut() : new Error(error.message);
  }
  return response;
}

// A suspended bridge accepts a connection and never answers.
export const read = async (name) => (await call(`/ui/api/${name}`, { signal: AbortSignal.timeout(4000) })).json().catch(noAnswer);

// It has no time limit: the bridge would act all the same, and a new token would never be shown.
export async function send(name, fields) {
  return (await call(`/ui/api/${name}`, { method: "POST", body: JSON.stringify(fields) })).json().catch(noAnswer);
}

export async function redeemTicket() {
  const ticket = location.hash.slice(1);
  if (!ticket) return;
  history.replaceState(null, "", location.pathname);
  token.set((await (await call("/ui/api/sign-in", { method: "POST" }, ticket)).json()).token);
}
