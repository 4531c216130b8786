// A service in the middle of a chain: it verifies its caller, then calls NEXT_URL as them.

import { createServer } from "node:http";
import { propagation, trace } from "@opentelemetry/api";
import { MAX_SEARCHED_BYTES } from "./baggage.js";
import { ChainTooLongError } from "./chain.js";
import { currentCaller, fetchAsCaller, isTrusted, labels, narrow, withCaller } from "./identity.js";
import { provider } from "./telemetry.js";

const FINAL_REASONS = ["scope_narrowed", "caller_not_allowed", "chain_too_long"];
const API_NAME = /^[\w.-]{1,64}$/;

const nextScopes = process.env.NEXT_SCOPES?.split(" ");
const nextUrl = process.env.NEXT_URL ? new URL(process.env.NEXT_URL) : null;

async function handle(request, response) {
  const { identity, actors, reason } = currentCaller();
  if (!identity) {
    log("refused", { reason });
    return refuse(response, reason !== "missing");
  }
  const baggage = propagation.getActiveBaggage()?.getAllEntries() ?? [];
  const answer = {
    user: identity.userId,
    session: identity.sessionId,
    tenant: identity.tenantId,
    ...(actors.length && { actors, scopes: identity.scopes }),
    baggage: Object.fromEntries(baggage.map(([key, { value }]) => [key, value])),
  };
  log("serving");
  if (!nextUrl) return send(response, 200, answer);

  try {
    const call = () => fetchAsCaller(nextUrl, { signal: AbortSignal.timeout(30_000) });
    const next = await (nextScopes ? narrow({ scopes: nextScopes }, call) : call());
    const body = await next.text();
    if (next.ok) return send(response, 200, { ...answer, next: JSON.parse(body) });
    // Only a trusted host's refusal is about our caller.
    if (isTrusted(new URL(next.url))) {
      if (next.status === 401) return refuseSignIn(response, next.headers.get("www-authenticate"));
      const { error, scope, reason, api } = next.status === 403 ? JSON.parse(body) : {};
      if (error === "insufficient_scope") return refuseScope(response, scope, reason, api);
    }
    log("the next service failed", { status: next.status });
  } catch (error) {
    if (error instanceof ChainTooLongError) return refuseScope(response, "", "chain_too_long");
    // Not the message: it can quote a body that echoes the token.
    log("the next service failed", { error: error.cause?.code ?? error.name });
  }
  send(response, 502, { error: "Bad gateway" });
}

function refuse(response, badToken = false) {
  response.setHeader("www-authenticate", badToken ? 'Bearer error="invalid_token"' : "Bearer");
  send(response, 401, { error: "Authentication required", auth_required: true });
}

/** Passes on a demand for a fresh sign-in (RFC 9470). */
function refuseSignIn(response, challenge) {
  const error = "insufficient_user_authentication";
  const maxAge = challenge?.includes(error) && /\bmax_age="?(\d{1,15})\b/.exec(challenge)?.[1];
  if (!maxAge) return refuse(response);
  response.setHeader("www-authenticate", `Bearer error="${error}", max_age="${maxAge}"`);
  send(response, 401, { error, auth_required: true, max_age: Number(maxAge) });
}

function refuseScope(response, scope, reason, api) {
  // Signing in again cannot mend these, so the challenge must not invite it.
  const isUnconnected = reason === "connection_required" && API_NAME.test(api ?? "");
  const isFinal = isUnconnected || FINAL_REASONS.includes(reason);
  const challenge = isFinal
    ? `Bearer error="${reason}", error_description="insufficient_scope that signing in cannot mend"`
    : 'Bearer error="insufficient_scope"';
  response.setHeader("www-authenticate", isUnconnected ? `${challenge}, api="${api}"` : challenge);
  const more = { ...(isFinal && { reason }), ...(isUnconnected && { api }) };
  send(response, 403, { error: "insufficient_scope", scope, ...more });
}

function send(response, status, body) {
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
}

function log(message, fields) {
  const trace_id = trace.getActiveSpan()?.spanContext().traceId;
  console.log(JSON.stringify({ message, ...fields, ...labels(), trace_id }));
}

// Node's own limit, 16 KiB, would let a large neighbour cost the token.
const server = createServer({ maxHeaderSize: 2 * MAX_SEARCHED_BYTES }, withCaller(handle));

server.listen(Number(process.env.PORT || 8300), "127.0.0.1", () => {
  log("listening", { url: `http://127.0.0.1:${server.address().port}` });
});

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    server.close(() => provider.shutdown().catch(() => log("the last spans were not exported")));
  });
}
