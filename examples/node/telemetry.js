// Stock OpenTelemetry, with two additions: baggage without the token, and the ids on every span.

import { createRequire } from "node:module";
import { CompositePropagator, W3CTraceContextPropagator } from "@opentelemetry/core";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-proto";
import { registerInstrumentations } from "@opentelemetry/instrumentation";
import { HttpInstrumentation } from "@opentelemetry/instrumentation-http";
import { UndiciInstrumentation } from "@opentelemetry/instrumentation-undici";
import { resourceFromAttributes } from "@opentelemetry/resources";
import { BatchSpanProcessor, NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import { TokenFreeBaggagePropagator } from "./baggage.js";
import { labels } from "./identity.js";

const { OTEL_SERVICE_NAME, OTEL_EXPORTER_OTLP_ENDPOINT } = process.env;

const labeller = {
  onStart: (span, parentContext) => span.setAttributes(labels(parentContext)),
  onEnd() {},
  async forceFlush() {},
  async shutdown() {},
};

export const provider = new NodeTracerProvider({
  resource: resourceFromAttributes({ "service.name": OTEL_SERVICE_NAME || "node-service" }),
  spanProcessors: OTEL_EXPORTER_OTLP_ENDPOINT
    ? [labeller, new BatchSpanProcessor(new OTLPTraceExporter())]
    : [labeller],
});

provider.register({
  propagator: new CompositePropagator({
    propagators: [new W3CTraceContextPropagator(), new TokenFreeBaggagePropagator()],
  }),
});

// Do not add `baggage` or `authorization` to headersToSpanAttributes: they hold the token.
registerInstrumentations({
  instrumentations: [new HttpInstrumentation(), new UndiciInstrumentation()],
});

// The instrumentation patches `node:http` when it is required, which an `import` does not do.
createRequire(import.meta.url)("node:http");
