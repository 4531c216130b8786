"""What happens at start-up, each in a process of its own."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from tests.stacks.tracers.sinks import low
from tests.support.processes import child
from tests.support.servers import Recorder
from tests.support.tokens import JWT_SHAPE

GIVEN = """
from opentelemetry import trace
from otel_identity import instrument, uninstrument, user_session

def work(tracer=None):
    with user_session("alice", "s1"):
        (tracer or trace.get_tracer("app")).start_span("work").end()
"""
LOGFIRE = """
import logfire
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

def configure():
    to_sink = SimpleSpanProcessor(OTLPSpanExporter(sys.argv[1]))
    logfire.configure(
        send_to_logfire=False, console=False, metrics=False, additional_span_processors=[to_sink]
    )
"""


@pytest.fixture
def run(sink):
    def run(code, *arguments, **env):
        command = sys.executable, "-c", f"import sys\n{code}", sink.url, *arguments
        with child(
            *command, env={**sink.environment(), **env}, stdin=subprocess.DEVNULL
        ) as process:
            assert process.wait(120) == 0
            return process.output()

    return run


def users(sink):
    return [span.attributes.get("user.id") for span in sink.spans() if span.name == "work"]


def test_spans_keep_their_ids_when_logfire_is_configured_again(run, sink):
    steps = "instrument(); early = trace.get_tracer('early'); configure(); configure(); work(early)"
    run(f"{GIVEN}{LOGFIRE}{steps}; instrument(); work(); uninstrument(); work()")
    assert users(sink) == ["alice", "alice", None]


def test_a_provider_that_is_exporting_stays_and_one_line_says_what_to_do(run, sink):
    steps = "instrument(); import langfuse; langfuse.Langfuse(); configure()"
    output = run(f"{GIVEN}{LOGFIRE}{steps}; work(logfire.DEFAULT_LOGFIRE_INSTANCE._spans_tracer)")
    assert output.count("Start that tracer before you call instrument().") == 1
    assert users(sink) == ["alice"]


def test_a_provider_that_wraps_ours_is_refused_as_opentelemetry_would(run):
    steps = "instrument(); trace.set_tracer_provider(trace.ProxyTracerProvider()); work()"
    assert "Overriding of current TracerProvider" in run(GIVEN + steps)


def test_sentrys_sampling_context_goes_out_beside_other_baggage(run, sink, serve):
    code = """
import httpx, sentry_sdk
from opentelemetry import baggage, context
instrument()
sentry_sdk.init(traces_sample_rate=1.0)
context.attach(baggage.set_baggage("tenant", "acme"))
with user_session("alice"), sentry_sdk.start_span(name="work"):
    httpx.get(sys.argv[2])
sentry_sdk.flush(30)
"""
    run(GIVEN + code, serve(peer := Recorder()))
    assert "work" in [span.name for span in sink.spans()]
    for member in ("identity.jwt=", "tenant=acme", "sentry-trace_id="):
        assert peer.last["baggage"].count(member) == 1


@pytest.mark.parametrize("steps", ["configure(); instrument()", "instrument(); configure()"])
@pytest.mark.parametrize("tracer", ["logfire", "langfuse"])
def test_a_callers_baggage_names_nobody(run, sink, tracer, steps):
    langfuse = """
def configure():
    from langfuse import Langfuse
    Langfuse(should_export_span=lambda span: True)
"""
    code = """
from otel_identity import caller_from, create_token
for token in ("", f",identity.jwt={create_token('alice', 's1')}"):
    with caller_from({"baggage": "user.id=bob,langfuse_user_id=bob" + token}, require_auth=False):
        trace.get_tracer("app").start_span("work").end()
"""
    run(GIVEN + (LOGFIRE if tracer == "logfire" else langfuse) + steps + code)
    assert users(sink) == [None, "alice"]


def test_langfuses_api_and_sentrys_spotlight_get_no_token_on_loopback(run, sink):
    code = """
import contextlib, langfuse, sentry_sdk
instrument()
with user_session("alice"):
    with contextlib.suppress(Exception):  # The sink's answer is no prompt.
        langfuse.Langfuse().get_prompt("greeting", max_retries=0)
    sentry_sdk.init(dsn="", spotlight=sys.argv[1])
    sentry_sdk.capture_message("hello")
sentry_sdk.flush(30)
"""
    run(GIVEN + code)
    assert any("x-langfuse-sdk-version" in headers for headers in sink.requests)
    assert sink.sentry_items("event")
    assert not JWT_SHAPE.search(str(sink.requests))


def test_a_client_that_datadog_does_not_patch_names_datadogs_span(run, sink, serve):
    code = """
import urllib.request, urllib3
from ddtrace.trace import tracer
from otel_identity import headers_for
instrument()
with tracer.trace("work"):
    urllib.request.urlopen(sys.argv[2]).read()
    with trace.get_tracer("app").start_as_current_span("unexported"):
        urllib3.PoolManager().request("GET", sys.argv[2])
        urllib3.PoolManager().request("GET", sys.argv[2], headers=headers_for(sys.argv[2]))
tracer.flush()
"""
    run(f"import ddtrace.auto{GIVEN}{code}", serve(peer := Recorder()))
    (work,) = [span for span in sink.spans() if span.name == "work"]
    named = [tuple(map(low, each["traceparent"].split("-")[1:3])) for each in peer.requests]
    assert named == [(work.trace, work.id)] * 3


def test_an_earlier_hops_sentry_members_do_not_go_out_beside_sentrys_own(run, serve):
    code = """
import requests, sentry_sdk
from opentelemetry.instrumentation.requests import RequestsInstrumentor
from otel_identity import caller_from
sentry_sdk.init(traces_sample_rate=1.0)
instrument()
RequestsInstrumentor().instrument()
earlier = {"baggage": f"sentry-trace_id={'a' * 32},sentry-stale=1,tenant=acme"}
with caller_from(earlier, require_auth=False), sentry_sdk.start_span(name="work"):
    requests.get(sys.argv[2])
"""
    run(GIVEN + code, serve(peer := Recorder()))
    members = peer.last["baggage"].split(",")
    ids = [each for each in members if each.startswith("sentry-trace_id=")]
    assert ids == [f"sentry-trace_id={peer.last['sentry-trace'][:32]}"]
    assert "tenant=acme" in members
    assert "sentry-stale=1" not in members


@pytest.mark.parametrize("name", ["logfire", "sentry", "datadog", "langfuse"])
def test_each_integration_is_applied_once_and_can_be_skipped_or_undone(run, name):
    code = """
import functools, importlib
from otel_identity.extension import registry

def found():
    places = (patch.target.split(":") for patch in registry.get(sys.argv[2]).patches)
    return [functools.reduce(getattr, p.split("."), importlib.import_module(m)) for m, p in places]

before = found()
instrument()
wrapped = found()
assert all(new is not old for new, old in zip(wrapped, before))
instrument()
assert found() == wrapped
instrument(skip=[sys.argv[2]])
assert found() == before
instrument(skip=[])
uninstrument()
assert found() == before
"""
    run(GIVEN + code, name)


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    received = ""

    def Export(self, request, context):  # noqa: N802
        self.received += str(request)
        return trace_service_pb2.ExportTraceServiceResponse()


@pytest.mark.parametrize(
    "env",
    [
        {"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"},
        {
            "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
            "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL": "grpc",
        },
    ],
)
def test_grpc_is_used_when_it_is_asked_for(run, env):
    with ThreadPoolExecutor(1) as pool:
        server, collector = grpc.server(pool), Collector()
        trace_service_pb2_grpc.add_TraceServiceServicer_to_server(collector, server)
        url = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        try:
            run(f"{GIVEN}instrument(); work()", OTEL_EXPORTER_OTLP_ENDPOINT=url, **env)
        finally:
            server.stop(0).wait()
    assert "alice" in collector.received


def test_without_the_grpc_exporter_one_line_names_it(run, sink):
    missing = "sys.modules['opentelemetry.exporter.otlp.proto.grpc'] = None"
    env = {"OTEL_EXPORTER_OTLP_ENDPOINT": sink.url, "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}
    output = run(f"{missing}{GIVEN}instrument(); work()", **env)
    assert output.count("Install opentelemetry-exporter-otlp-proto-grpc") == 1
    assert users(sink) == ["alice"]
