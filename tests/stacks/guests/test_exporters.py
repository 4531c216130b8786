"""Phoenix and OpenLLMetry keep their exporters, whichever of us starts first."""

import subprocess
import sys

import pytest

from tests.stacks.tracers.sinks import Sink

THEIRS = {
    "phoenix": """
from phoenix.otel import register
register(endpoint=f"{SINK}/v1/traces", protocol="http/protobuf", verbose=False)
""",
    "phoenix, with a processor of the application's": """
from phoenix.otel import HTTPSpanExporter, SimpleSpanProcessor, register
provider = register(endpoint=f"{SINK}/v1/traces", protocol="http/protobuf", verbose=False)
provider.add_span_processor(SimpleSpanProcessor(HTTPSpanExporter(endpoint=f"{SINK}/v1/traces")))
""",
    "openllmetry": """
from traceloop.sdk import Traceloop
Traceloop.init(
    "app", api_endpoint=SINK, disable_batch=True, telemetry_enabled=False, instruments=set()
)
""",
}
OURS = "import otel_identity; otel_identity.instrument()\n"
WORK = """
from opentelemetry import trace
with otel_identity.user_session("dana"), trace.get_tracer("app").start_as_current_span("plan"):
    pass
"""
QUIET = {
    "PHOENIX_DISCOVER_CONFIG": "false",
    "TRACELOOP_TELEMETRY": "false",
    "TRACELOOP_METRICS_ENABLED": "false",
}


@pytest.mark.parametrize("first", ["they", "we"])
@pytest.mark.parametrize("tracer", THEIRS)
def test_their_sink_gets_the_span_once_with_its_user(tracer, first, serve, monkeypatch):
    sink = Sink()
    url = serve(sink)
    for name, value in {**QUIET, "TRACELOOP_BASE_URL": url}.items():
        monkeypatch.setenv(name, value)
    start = THEIRS[tracer] + OURS if first == "they" else OURS + THEIRS[tracer]
    subprocess.run([sys.executable, "-c", f"SINK = {url!r}\n{start}{WORK}"], check=True)
    assert [(each.name, each.attributes.get("user.id")) for each in sink.spans()] == [
        ("plan", "dana")
    ]
