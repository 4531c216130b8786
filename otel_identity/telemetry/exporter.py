"""The exporters that the environment asks for."""

import os
from importlib.metadata import entry_points

from opentelemetry.sdk.trace.export import SpanExporter

from otel_identity import notices, settings


def from_environment() -> list[SpanExporter]:
    """Return the exporters in OTEL_TRACES_EXPORTER. The default is OTLP, if an endpoint is set."""
    names = settings.split(os.getenv("OTEL_TRACES_EXPORTER", "").lower())
    if not names:
        return [_otlp()] if _setting("ENDPOINT") else []
    found = (_named(name) for name in dict.fromkeys(names) if name != "none")
    return [each for each in found if each is not None]


def _named(name: str) -> SpanExporter | None:
    if name == "otlp":
        return _otlp()
    for entry in entry_points(group="opentelemetry_traces_exporter", name=name):
        exporter: SpanExporter = entry.load()()
        return exporter
    text = "OTEL_TRACES_EXPORTER names %r, but no such exporter is installed. It gets no spans."
    notices.warn_once(f"exporter {name}", text, name)
    return None


def _otlp() -> SpanExporter:
    # Both are imported late: protobuf is slow to load.
    if _setting("PROTOCOL").lower() == "grpc":
        try:
            from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as over_grpc
        except ImportError:
            notices.warn_once(
                "grpc exporter",
                "The OTLP protocol is set to grpc, but that exporter is not installed, so spans go "
                "out over HTTP, which a gRPC port refuses. Install "
                "opentelemetry-exporter-otlp-proto-grpc, or set the protocol to http/protobuf.",
            )
        else:
            exporter: SpanExporter = over_grpc.OTLPSpanExporter()
            return exporter
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

    return OTLPSpanExporter()


def _setting(name: str) -> str:
    for_traces = os.getenv(f"OTEL_EXPORTER_OTLP_TRACES_{name}", "").strip()
    return for_traces or os.getenv(f"OTEL_EXPORTER_OTLP_{name}", "").strip()
