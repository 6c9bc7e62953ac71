// The token lives in this tab's session storage, and travels only in a header.

export class SignedOut extends Error {
  message = "That token is wrong, or has been replaced.";
}

export class NoAnswer extends Error {
  message = "The bridge does not answer. Is it running?";
}

// The browser's own words for a lost connection, such as "Failed to fetch", help nobody.
export function throwNoAnswer() {
  throw new NoAnswer();
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  forget: () => sessionStorage.removeItem("token"),
};

export async function authorizedFetch(path, options = {}, secret = token.get()) {
  const fitsInHeader = /^[!-~]+$/.test(secret);
  if (!fitsInHeader) throw new SignedOut();
  const headers = { authorization: `Bearer ${secret}`, "x-bridge-program": "status-page" };
  const response = await fetch(path, { ...options, headers }).catch(throwNoAnswer);
  if (response.status === 401) throw new SignedOut();
  if (!response.ok) {
    const { error } = await response.json().catch(throwNoAnswer);
    // After many wrong tokens, the next one is refused with a 429.
    throw response.headers.has("www-authenticate") ? new SignedOut() : new Error(error.message);
  }
  return response;
}

// It has a time limit, since a suspended bridge accepts a connection and never answers.
export async function apiGet(name) {
  const response = await authorizedFetch(`/ui/api/${name}`, { signal: AbortSignal.timeout(4000) });
  return response.json().catch(throwNoAnswer);
}

// It has no time limit: the bridge would act all the same, and a new token would never be shown.
export async function apiPost(name, fields) {
  const response = await authorizedFetch(`/ui/api/${name}`, { method: "POST", body: JSON.stringify(fields) });
  return response.json().catch(throwNoAnswer);
}

// A ticket that was copied only in part still looks like one, and no view's name does.
export const hasTicket = () => /^#[0-9a-f]{16,}$/.test(location.hash);

// Trades the ticket in the address's fragment for the token.
export async function redeemTicket() {
  const ticket = location.hash.slice(1);
  history.replaceState(null, "", location.pathname);
  const response = await authorizedFetch("/ui/api/sign-in", { method: "POST" }, ticket);
  const body = await response.json();
  token.set(body.token);
}
