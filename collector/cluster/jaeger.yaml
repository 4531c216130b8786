# Jaeger between Kafka and OpenSearch. Each copy takes a share of the partitions, and serves the UI.

receivers:
  kafka:
    brokers: ${env:KAFKA_BROKERS:-[127.0.0.1:9092]}
    traces:
      topic: ${env:KAFKA_TOPIC:-otlp_spans}
      encoding: otlp_proto
    group_id: jaeger
    initial_offset: earliest
    # The storage exporter takes a span up to 200 ms before it writes it. A Jaeger that is killed
    # loses spans only if it has committed in that time, so it commits seldom. Its successor writes
    # the uncommitted spans again, and a search shows each of them once.
    autocommit:
      interval: ${env:KAFKA_COMMIT_INTERVAL:-60s}
    # A record may be committed only once the storage exporter has taken it.
    message_marking:
      after: true
      on_permanent_error: true
    error_backoff:
      enabled: true
      initial_interval: 1s
      max_interval: 30s
      multiplier: 2
      max_elapsed_time: 0s

exporters:
  jaeger_storage_exporter:
    trace_storage: traces

extensions:
  jaeger_storage:
    backends:
      traces:
        opensearch:
          server_urls: ${env:OPENSEARCH_URLS:-[http://127.0.0.1:9200]}
          # An older trace cannot be opened by its id. Match this to how long you keep the indexes.
          max_span_age: ${env:OPENSEARCH_MAX_AGE:-168h}
          indices:
            index_prefix: otel-identity
            spans:
              date_layout: "2006-01-02"
              rollover_frequency: day
              shards: ${env:OPENSEARCH_SHARDS:-3}
              replicas: 1
            services:
              date_layout: "2006-01-02"
              rollover_frequency: day
              shards: 1
              replicas: 1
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
      receivers: [kafka]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
