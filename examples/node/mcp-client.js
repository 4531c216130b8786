// Calls one tool with the official MCP client, as the user whose token is in IDENTITY_TOKEN.

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { withToken } from "./baggage.js";
import { trustedHosts } from "./hosts.js";

const [address, name, json = "{}"] = process.argv.slice(2);
if (!name) {
  console.error("usage: node mcp-client.js URL TOOL [JSON-ARGUMENTS]");
  process.exit(2);
}

const url = new URL(address);
const token = process.env.IDENTITY_TOKEN?.trim();
if (token && !trustedHosts(process.env.OTEL_IDENTITY_TRUSTED_HOSTS)(url)) {
  console.error(`Add ${url.host} to OTEL_IDENTITY_TRUSTED_HOSTS to send it the token.`);
  process.exit(2);
}

const transport = new StreamableHTTPClientTransport(url, {
  requestInit: { headers: token ? { baggage: withToken(encodeURIComponent(token), "") } : {} },
  // A redirect would take the header with it.
  fetch: (target, init) => fetch(target, { ...init, redirect: "error" }),
});

const client = new Client({ name: "otel-identity-example", version: "1.0.0" });
try {
  await client.connect(transport);
  const result = await client.callTool({ name, arguments: JSON.parse(json) });
  console.log(JSON.stringify(result.structuredContent ?? result.content));
  process.exitCode = result.isError ? 1 : 0;
} catch ({ code, message, data }) {
  console.error(JSON.stringify({ code, message, data }));
  process.exitCode = 1;
} finally {
  await client.close();
}
