# Jaeger on one machine. Traces are kept in memory, and a restart loses them.

receivers:
  otlp:
    protocols:
      http:
        # For the Collector alone: what is sent straight here is not masked.
        endpoint: ${env:JAEGER_OTLP:-127.0.0.1:14318}

exporters:
  jaeger_storage_exporter:
    trace_storage: traces

extensions:
  jaeger_storage:
    backends:
      traces:
        memory:
          max_traces: ${env:JAEGER_MAX_TRACES:-10000}
  jaeger_query:
    enable_tracing: false # Or it sends a trace of each search to port 4317.
    storage:
      traces: traces
    ui:
      config_file: ${env:JAEGER_UI_CONFIG:-collector/jaeger-ui.json}
    http:
      endpoint: ${env:JAEGER_HTTP:-127.0.0.1:16686}
    grpc:
      endpoint: ${env:JAEGER_GRPC:-127.0.0.1:16685}

service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
