// The directory: each service's public keys, and where it is found. It is read again as it changes.

import { createPrivateKey, createPublicKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { hostOwners } from "./hosts.js";
import { loadKeys, usualAlgorithm } from "./token.js";

const SETTING = "OTEL_IDENTITY_SERVICES";
const KEY_SETTING = "OTEL_IDENTITY_SERVICE_KEY_FILE";
const REREAD_EVERY_MS = 1000;
const NAME = /^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$/;

// Not KeyObject.equals: on Node 20, comparing two kinds of key makes the next key fail to load.
const textOf = (key) => JSON.stringify(key.export({ format: "jwk" }));

export const isName = (value) => typeof value === "string" && NAME.test(value);
export const isStrings = (value) =>
  Array.isArray(value) && value.every((each) => typeof each === "string");

/** `{directory, lookAgain, name, signer, required}`, or null with delegation off. Throws if bad. */
export function loadDelegation(env) {
  if (!env[SETTING]) return null;
  const mode = env.OTEL_IDENTITY_DELEGATION || "require";
  if (!["record", "require"].includes(mode)) {
    throw new Error("OTEL_IDENTITY_DELEGATION must be record or require.");
  }
  let last = readDelegation(env);
  let readAt = performance.now();
  let lastFault;
  function lookAgain() {
    readAt = performance.now();
    try {
      last = readDelegation(env, last);
      lastFault = undefined;
    } catch ({ message }) {
      if (message !== lastFault) console.warn(`Keeping the last good directory. ${message}`);
      lastFault = message;
    }
    return last;
  }
  const current = () => (performance.now() - readAt < REREAD_EVERY_MS ? last : lookAgain());
  return {
    name: last.name,
    required: mode === "require",
    lookAgain,
    get directory() {
      return current().directory;
    },
    get signer() {
      return current().signer;
    },
  };
}

function readDelegation(env, last) {
  const directory = parseDirectory(readFile(env, SETTING, JSON.parse));
  const shared = loadKeys(env).find(({ key }) => directory.entryFor(key));
  if (shared) throw new Error(`${SETTING} lists a JWT_* key. Give each service a key of its own.`);
  const key = readFile(env, KEY_SETTING, createPrivateKey);
  const own = directory.entryFor(createPublicKey(key));
  if (own && (!last || own.service === last.name)) {
    return { directory, name: own.service, signer: { key, algorithm: own.algorithm } };
  }
  // In a rotation the new key's file may come before the directory, and the old key signs on.
  if (last) return { ...last, directory };
  throw new Error(`The key in ${KEY_SETTING} is not in ${SETTING}.`);
}

function readFile(env, setting, parse) {
  try {
    return parse(readFileSync(env[setting], "utf8"));
  } catch (error) {
    // Not the message: it can quote the file, which may be a private key.
    const cause = error.code ?? error.name;
    throw new Error(`${setting} must be a file from \`otel-identity service add\` (${cause}).`);
  }
}

export function parseDirectory(jwks) {
  if (!Array.isArray(jwks?.keys)) throw new Error(`${SETTING} is not a directory of services.`);
  const entries = jwks.keys.map(parseEntry);
  const byKey = new Map(entries.map((entry) => [textOf(entry.key), entry]));
  const entryFor = (key) => byKey.get(textOf(key));
  for (const { key, service } of entries) {
    if (entryFor(key).service !== service) throw new Error(`${SETTING} gives two services one key.`);
  }
  const hosts = entries.flatMap((entry) => entry.hosts.map((host) => [host, entry.service]));
  const urls = entries.flatMap((entry) => entry.urls.map((url) => [url, entry.service]));
  return {
    entryFor,
    keysOf: (name) => entries.filter(({ service }) => service === name),
    serviceAt: hostOwners(SETTING, hosts, urls),
  };
}

function parseEntry(jwk) {
  const { service, hosts = [], urls = [], jobs = false } = jwk ?? {};
  if (!isName(service)) throw new Error(`${SETTING} has a key whose "service" is not a name.`);
  const bad = (fault) => new Error(`${SETTING} has, for ${service}, ${fault}.`);
  if ("d" in jwk || jwk.kty === "oct") throw bad("a private key or a secret. Replace that key");
  if (!isStrings(hosts)) throw bad('a "hosts" that is not a list of strings');
  if (!isStrings(urls)) throw bad('a "urls" that is not a list of strings');
  if (typeof jobs !== "boolean" && !isStrings(jobs)) throw bad('a "jobs" that is not true or a list');
  let key, algorithm;
  try {
    key = createPublicKey({ key: jwk, format: "jwk" });
    algorithm = usualAlgorithm(key);
  } catch {
    throw bad("a key that is damaged, too weak, or of an unsupported kind");
  }
  if ((jwk.alg ?? algorithm) !== algorithm) throw bad("an alg that is not its key's usual one");
  const workers = jobs === true ? [service] : jobs.length ? [service, ...jobs] : [];
  return { service, key, algorithm, hosts, urls, workers };
}
