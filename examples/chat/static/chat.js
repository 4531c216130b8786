// Send a message; if it needs a user, sign in and send it once more.

import { keep, recall, take } from "./memory.js";
import * as view from "./view.js";

const MAX_ENTRIES = 200;
const NOT_SIGNED_IN = new Map([
  ["declined", "Sign-in was declined."],
  ["failed", "Sign-in failed. Please try again."],
]);

let session = null;
let entries = [];
let busy = false;
let leaving = false;

// Never throws: a failure is an answer with `error` and `message`, as the server's own are.
async function post(path, body = {}) {
  try {
    const response = await fetch(path, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(body),
    });
    return response.status === 204 ? {} : await response.json();
  } catch {
    return { error: "no_answer", message: "The chat server did not answer. Try again in a moment." };
  }
}

function say(kind, text, details = {}) {
  const entry = { kind, text, ...details };
  entries = [...entries, entry].slice(-MAX_ENTRIES);
  keep("entries", entries);
  view.showEntry(entry);
}

// A transcript belongs to one session, so the next person at this tab does not read it.
// Returns whether it was cleared.
function adopt(next) {
  const previous = session ?? recall("session");
  const changed = previous !== null && previous.id !== next.id;
  if (changed) {
    entries = [];
    keep("entries", null);
    view.clearEntries();
    if (previous.user) say("note", "Your session has ended. This is a new one.");
  }
  session = next;
  keep("session", session);
  view.showSession(session);
  return changed;
}

async function send(text, { isReplay }) {
  keep("unanswered", text);
  const reply = await post("/api/chat", { text, user_id: session?.user?.id ?? null });
  // A reload cuts the request off too. The pause lets the page go, so that the next one says so.
  if (reply.error === "no_answer") await new Promise((resolve) => setTimeout(resolve, 300));
  keep("unanswered", null);
  // The session ended while the agents worked, so the one that the reply describes is gone.
  const ended = reply.error === "session_ended";
  const next = ended ? (await post("/api/session")).session : reply.session;
  // One person's message never goes into another's transcript.
  const isAnothers = reply.error === "user_changed";
  if (next && adopt(next) && !isAnothers) say("user", text);
  const traceUrl = reply.trace_url;
  if (!reply.error) return say("agent", reply.answer, { hops: reply.hops, traceUrl });

  let { message } = reply;
  if (reply.error === "auth_required" || (ended && !session.user)) {
    // Only a message that the person has just sent leads to the provider, so there is no loop.
    if (session.can_sign_in && !isReplay) return signIn(text);
    message += isReplay
      ? " Your sign-in ended straight away. Send the message again to retry."
      : " Sign-in is not set up on this server.";
  }
  say("problem", message, { traceUrl });
  view.offerAgain(text);
  if (reply.error === "connection_required") {
    view.offerAction("Connect contacts", () =>
      whileBusy("Taking you to sign in…", () => {
        if (view.byId("text").value === text) view.byId("text").value = "";
        return signIn(text);
      }),
    );
  }
}

async function signIn(waiting = null) {
  view.showBusy("Taking you to sign in…");
  const reply = await post("/auth/login", { return_to: location.pathname + location.search });
  if (reply.error) {
    say("problem", reply.message);
    return view.offerAgain(waiting ?? "");
  }
  if (waiting && !keep("waiting", { text: waiting, sessionId: session.id })) {
    say("problem", "This browser cannot keep your message. Sign in first, then send it again.");
    return view.offerAgain(waiting);
  }
  if (waiting && !session.user) say("note", "That needs a signed-in user.");
  keep("draft", view.byId("text").value);
  leaving = true;
  location.assign(reply.url);
}

async function signOut() {
  const reply = await post("/auth/logout");
  if (reply.error) return say("problem", `You are still signed in. ${reply.message}`);
  for (const name of ["entries", "session"]) keep(name, null);
  [session, entries] = [null, []];
  view.clearEntries();
  view.byId("text").value = "";
  view.byId("text").focus();
  if (await connect()) say("note", "You are signed out.");
}

async function connect() {
  const reply = await post("/api/session");
  if (reply.error) {
    view.showEntry({ kind: "problem", text: reply.message });
    return false;
  }
  adopt(reply.session);
  return true;
}

// Anyone can write a link to this page, so only scopes that the chat asks for are named.
function refusedScopes(fragment) {
  return session.asks_for.filter((scope) => fragment.getAll("refused").includes(scope));
}

function whyNotSignedIn(outcome, refused) {
  if (outcome !== "failed" || !refused.length) return NOT_SIGNED_IN.get(outcome);
  const which = refused.length === 1 ? "the scope" : "one or more of the scopes";
  return `Sign-in failed: the provider refused ${which} ${refused.join(", ")}.`;
}

async function start() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  const outcome = fragment.get("sign-in");
  if (outcome) history.replaceState(null, "", location.pathname + location.search);
  // Taken before anything is sent, so that no reload can send it a second time.
  const waiting = take("waiting");
  const unanswered = take("unanswered");
  view.offerAgain(take("draft") ?? "");
  entries = recall("entries") ?? [];
  if (!(await connect())) return view.offerAgain(waiting?.text ?? "");
  view.clearEntries();
  entries.forEach(view.showEntry);

  // The transcript is empty if it was another session's.
  if (unanswered && entries.some(({ kind }) => kind === "user")) {
    say("problem", "The page was reloaded before the answer came. The message may have gone through.");
  }
  const refused = refusedScopes(fragment);
  const failure = whyNotSignedIn(outcome, refused);
  if (outcome === "done" && refused.length) {
    say("note", `The provider did not grant ${refused.join(", ")}.`);
  }
  if (waiting && outcome === "done" && session.user && session.id === waiting.sessionId) {
    say("note", `Signed in as ${session.user.name}. Sending your message again.`);
    view.showBusy("Waiting for the agents…");
    await send(waiting.text, { isReplay: true });
  } else if (waiting) {
    const why = failure ?? "Sign-in was not finished.";
    say("problem", `${why} Your message was not sent again; it is in the box below.`);
    view.offerAgain(waiting.text);
  } else if (failure && !session.user) {
    say("problem", failure);
  }
}

// One thing at a time, with a word on what it is.
async function whileBusy(label, work) {
  if (busy) return;
  busy = true;
  leaving = false;
  view.showBusy(label);
  try {
    await work();
  } finally {
    // The buttons work again even when leaving, as the person may stop the navigation.
    busy = false;
    if (!leaving) view.showBusy("");
  }
}

view.byId("composer").addEventListener("submit", (event) => {
  event.preventDefault();
  const text = view.byId("text").value.trim();
  if (!text) return;
  whileBusy("Waiting for the agents…", () => {
    view.byId("text").value = "";
    say("user", text);
    return send(text, { isReplay: false });
  });
});
view.byId("sign-in").addEventListener("click", () => whileBusy("Taking you to sign in…", signIn));
view.byId("sign-out").addEventListener("click", () => whileBusy("Signing out…", signOut));
// The Back button can bring the page back just as it left: busy, and with a stale user.
addEventListener("pageshow", (event) => event.persisted && location.reload());

whileBusy("Connecting…", start);
