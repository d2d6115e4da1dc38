// Calls to the server's API, and asking for its token.

import { byId } from "./page.js";

const TIME_LIMIT_MS = 30_000;
const TOKEN = "tidecache-token";

/** While the sign-in dialog is open, resolves when a token has been given. */
let signingIn = null;

function signIn() {
  signingIn ??= new Promise((resolve) => {
    const dialog = byId("login");
    byId("login-problem").hidden = !sessionStorage.getItem(TOKEN);
    byId("login-form").onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(TOKEN, byId("token").value.trim());
      event.target.reset();
      dialog.close();
    };
    dialog.onclose = () => {
      signingIn = null;
      resolve();
    };
    dialog.showModal();
  });
  return signingIn;
}

/** Gets `path`, or posts `body` to it. A refusal is thrown, with the server's reason and `status`. */
export async function call(path, body) {
  for (;;) {
    const token = sessionStorage.getItem(TOKEN);
    const reply = await fetch(`api/v1/${path}`, {
      method: body ? "POST" : "GET",
      headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(TIME_LIMIT_MS),
    }).catch(() => Promise.reject(new Error("the server does not answer")));
    if (reply.ok) return reply.json();
    if (reply.status !== 401) {
      const { error } = await reply.json().catch(() => ({ error: reply.statusText }));
      throw Object.assign(new Error(error), { status: reply.status });
    }
    if (token === sessionStorage.getItem(TOKEN)) await signIn();
  }
}
