// The place of the token and its chain in the `baggage` header.

import { unescape } from "node:querystring"; // Unlike decodeURIComponent, it never throws.
import { W3CBaggagePropagator } from "@opentelemetry/core";

const KEY = "identity.jwt";
const CHAIN_KEY = `${KEY}.chain`;
const CONVERSATION_KEY = `${KEY}.conversation`;
const MAX_CONVERSATION_BYTES = 512;
const MAX_WRITTEN_BYTES = 8192 - "baggage: \r\n".length; // nginx's limit is for the whole line.
const MAX_WRITTEN_MEMBERS = 180;
export const MAX_SEARCHED_BYTES = 64 * 1024;

const members = (headers) => headers.flatMap((header) => header.split(","));

// A loop, because /[ \t]+$/ takes quadratic time on a long run of spaces.
function trim(text) {
  let [start, end] = [0, text.length];
  while (start < end && " \t".includes(text[start])) start++;
  while (start < end && " \t".includes(text[end - 1])) end--;
  return text.slice(start, end);
}

/** `{token, chains}` or `{reason}`, for the values of all of a request's `baggage` headers. */
export function findToken(headers) {
  // Node gives a header one character for each byte.
  if (headers.join("").length > MAX_SEARCHED_BYTES) return { reason: "oversized" };
  const tokens = valuesOf(KEY, headers);
  if (tokens.length !== 1) return { reason: tokens.length ? "conflicting" : "missing" };
  return { token: tokens[0], chains: valuesOf(CHAIN_KEY, headers) };
}

/** An unsigned label. Ask for it only beside a token that was accepted. */
export function findConversation(headers) {
  const [id] = valuesOf(CONVERSATION_KEY, headers);
  return id && Buffer.byteLength(id) <= MAX_CONVERSATION_BYTES ? id : undefined;
}

export const withConversation = (id, header) =>
  id ? `${CONVERSATION_KEY}=${encodeURIComponent(id)},${header}` : header;

function valuesOf(wanted, headers) {
  const values = new Set();
  for (const member of members(headers)) {
    const [key] = member.split("=", 1);
    if (trim(key) !== wanted) continue;
    const [value] = member.slice(key.length + 1).split(";", 1);
    values.add(unescape(trim(value)));
  }
  return [...values];
}

/** One header with every member that cannot be holding a token. */
export function withoutToken(headers) {
  // Stock propagators decode keys: they would forward `identity%2Ejwt` as the real thing.
  return members(headers)
    .filter((member) => member.includes("=") && /^[\t -~]+$/.test(member))
    .filter((member) => !unescape(member).toLowerCase().includes(KEY))
    .join(",");
}

/** The header for a trusted host. Ours are first, so the limits drop other members. */
export function withToken(token, header, chain) {
  let written = `${KEY}=${token}` + (chain ? `,${CHAIN_KEY}=${chain}` : "");
  const room = MAX_WRITTEN_MEMBERS - (chain ? 2 : 1);
  for (const member of header.split(",").filter(Boolean).slice(0, room)) {
    if (written.length + 1 + member.length <= MAX_WRITTEN_BYTES) written += `,${member}`;
  }
  return written;
}

/** The stock propagator, blind to the token: in-process baggage goes to every host. */
export class TokenFreeBaggagePropagator extends W3CBaggagePropagator {
  extract(context, carrier, getter) {
    const header = withoutToken([getter.get(carrier, "baggage") ?? []].flat());
    return super.extract(context, carrier, { keys: () => ["baggage"], get: () => header });
  }
}
