// The token lives in this tab's session storage, and travels only in a header.

export class SignedOut extends Error {}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  forget: () => sessionStorage.removeItem("token"),
};

export async function call(path, options = {}, secret = token.get()) {
  if (!/^[!-~]+$/.test(secret)) throw new SignedOut();
  const response = await fetch(path, { ...options, headers: { authorization: `Bearer ${secret}` } });
  if (response.status === 401) throw new SignedOut();
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

// A suspended bridge accepts a connection and never answers.
const inTime = () => AbortSignal.timeout(4000);

export const read = async (name) => (await call(`/ui/api/${name}`, { signal: inTime() })).json();

export async function send(name, fields) {
  const options = { method: "POST", body: JSON.stringify(fields), signal: inTime() };
  return (await call(`/ui/api/${name}`, options)).json();
}

export async function redeemTicket() {
  const ticket = location.hash.slice(1);
  if (!ticket) return;
  history.replaceState(null, "", location.pathname);
  token.set((await (await call("/ui/api/sign-in", { method: "POST" }, ticket)).json()).token);
}
