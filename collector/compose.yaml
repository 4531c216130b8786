# docker compose -f collector/compose.yaml up
# Neither program asks for a password, so every published port stays on loopback.
name: otel-identity

services:
  collector:
    image: otel/opentelemetry-collector-contrib:0.165.0
    command: [--config, /etc/otel-identity/collector.yaml]
    environment:
      COLLECTOR_GRPC: 0.0.0.0:4317
      COLLECTOR_HTTP: 0.0.0.0:4318
      COLLECTOR_DATA: /data
      COLLECTOR_DROP_LINKS: ${COLLECTOR_DROP_LINKS:-false}
      JAEGER_OTLP: jaeger:14318
    ports:
      - 127.0.0.1:4317:4317
      - 127.0.0.1:4318:4318
    volumes:
      - ./collector.yaml:/etc/otel-identity/collector.yaml:ro
      - data:/data
    # A new volume belongs to root, and the image has no shell to change that with.
    user: "0"
    cap_drop: [ALL]
    read_only: true
    mem_limit: 512m
    depends_on: [jaeger]

  jaeger:
    image: jaegertracing/jaeger:2.12.0
    command: [--config, /etc/otel-identity/jaeger.yaml]
    environment:
      JAEGER_OTLP: 0.0.0.0:14318
      JAEGER_HTTP: 0.0.0.0:16686
      JAEGER_MAX_TRACES: ${JAEGER_MAX_TRACES:-10000}
      JAEGER_UI_CONFIG: /etc/otel-identity/jaeger-ui.json
    ports:
      - 127.0.0.1:16686:16686
    volumes:
      - ./jaeger.yaml:/etc/otel-identity/jaeger.yaml:ro
      - ./jaeger-ui.json:/etc/otel-identity/jaeger-ui.json:ro
    cap_drop: [ALL]
    read_only: true

volumes:
  data:
