// What the provider remembers, in one file that only its owner can read.

import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";

const now = () => Math.floor(Date.now() / 1000);

export function openStorage(path) {
  const state = existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
  const records = new Map(state.records?.filter(([, { exp }]) => !exp || exp > now()));

  function save() {
    writeFileSync(`${path}.new`, JSON.stringify({ ...state, records: [...records] }), { mode: 0o600 });
    renameSync(`${path}.new`, path);
  }

  function change(key, payload) {
    if (payload) records.set(key, payload);
    else records.delete(key);
    save();
  }

  // oidc-provider asks for one of these for each kind of record.
  const adapter = (kind) => ({
    find: async (id) => records.get(`${kind}:${id}`),
    findByUid: async (uid) => [...records.values()].find((r) => r.kind === kind && r.uid === uid),
    upsert: async (id, payload) => change(`${kind}:${id}`, payload),
    destroy: async (id) => change(`${kind}:${id}`),
    consume: async (id) => change(`${kind}:${id}`, { ...records.get(`${kind}:${id}`), consumed: now() }),
    async revokeByGrantId(id) {
      for (const [key, r] of records) if (r.kind === kind && r.grantId === id) change(key);
    },
  });
  return { state, save, adapter };
}
