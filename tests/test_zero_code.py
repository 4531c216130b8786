import asyncio
import subprocess

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span
from starlette.responses import Response

from otel_identity import decode_token
from otel_identity.testing import auth_headers
from tests.support.deadline import DEADLINE
from tests.support.processes import BIN, uvicorn_child
from tests.support.servers import Recorder, address, app_with, eventually, free_port
from tests.support.tokens import BAD_TOKENS, USERS, assert_no_token, bearer, in_baggage, token_in

LAUNCHER = BIN / "opentelemetry-instrument"
# As if only our base install were there: no distro, and no framework instrumentation.
BARE = {
    "OTEL_PYTHON_DISTRO": "none",
    "OTEL_PYTHON_CONFIGURATOR": "none",
    "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "fastapi,starlette,logging",
}
CASES = {
    "fastapi": ("on_fastapi", {}, True),
    "starlette": ("on_starlette", {}, True),
    "fastapi, base install": ("on_fastapi", BARE, True),
    "starlette, base install": ("on_starlette", BARE, False),
    "starlette, with no instrumentation of its own": ("on_bare_starlette", {}, True),
    "instrument() and AuthMiddleware too": ("with_everything", {}, True),
    "named propagator": ("on_fastapi", {"OTEL_PROPAGATORS": "identity,tracecontext,baggage"}, True),
    "no propagators": ("on_starlette", {"OTEL_PROPAGATORS": "none"}, False),
    "sdk disabled": ("on_fastapi", {"OTEL_SDK_DISABLED": "true"}, False),
    "not sampled": ("on_starlette", {"OTEL_TRACES_SAMPLER": "always_off"}, False),
    "dead collector": ("on_fastapi", {"OTEL_EXPORTER_OTLP_TIMEOUT": "1"}, False),
}


@pytest.fixture
def collector(serve):
    received = []

    async def receive(request):
        received.append((request.url.path, await request.body()))
        return Response()

    return serve(app_with(**{"v1/{signal}": receive})), received


def exported_spans(received):
    return [
        (span.kind, {each.key: each.value.string_value for each in span.attributes})
        for path, body in list(received)
        if path == "/v1/traces"
        for resource in ExportTraceServiceRequest.FromString(body).resource_spans
        for scope in resource.scope_spans
        for span in scope.spans
    ]


@pytest.mark.parametrize("case", CASES)
async def test_the_five_promises_hold_with_no_code(case, serve, client, collector):
    (app, settings, traced), (endpoint, received) = CASES[case], collector
    ours, theirs = Recorder(), Recorder()
    onward = [serve(ours), serve(theirs)]
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{free_port()}"
        if "dead" in case
        else endpoint,
        "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
        "OTEL_EXPORTER_OTLP_TIMEOUT": str(DEADLINE),  # A batch that times out is lost.
        "OTEL_IDENTITY_TRUSTED_HOSTS": address(onward[0]),
        "OTEL_PYTHON_EXCLUDED_URLS": "skipped",
        "OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SERVER_REQUEST": ".*",
        "OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_CLIENT_REQUEST": ".*",
        "OTEL_BSP_SCHEDULE_DELAY": "100",
        **settings,
    }
    with uvicorn_child(f"tests.support.plain_apps:{app}", LAUNCHER, env=env) as server:

        async def call(path, headers, **options):
            return (await client.post(f"{server.url}/{path}", headers=headers, **options)).json()

        forged, as_bearer = (
            in_baggage(BAD_TOKENS["bad_signature"]()),
            bearer(token_in(auth_headers("bob"))),
        )
        callers = [("alice", auth_headers("alice")), (None, {}), ("bob", as_bearer), (None, forged)]
        for path in ("kept-alive", "skipped"):
            for user, headers in callers:
                assert await call(path, headers, content=b"x" * 300_000) == [user, user, None]
        calls = [call("many", auth_headers(user), params={"call": onward}) for user in USERS]
        assert await asyncio.gather(*calls) == [[user, user, None] for user in USERS]
        if traced:
            await call("last", auth_headers("the-last"))
            await eventually(lambda: "the-last" in str(received))
        output = server.output()

    assert sorted(decode_token(token_in(each))["sub"] for each in ours.requests) == sorted(USERS)
    assert_no_token(theirs.requests, output, received)
    assert "Traceback" not in output or "dead" in case
    if traced:
        spans = exported_spans(received)
        for kind, each in [(Span.SPAN_KIND_SERVER, 1), (Span.SPAN_KIND_CLIENT, 2)]:
            users = [ids.get("user.id") for found, ids in spans if found == kind]
            assert sorted(user for user in users if user in USERS) == sorted(USERS * each)
        assert "bad_signature" in [ids.get("otel_identity.reason") for _, ids in spans]


@pytest.mark.parametrize(
    ("value", "code", "message"), [("short", 78, "is 5 bytes"), ("", 0, "No key")]
)
def test_a_bad_key_stops_the_process_and_none_is_a_warning(monkeypatch, value, code, message):
    for name, setting in {**BARE, "JWT_SECRET": value}.items():
        monkeypatch.setenv(name, setting)
    command = [LAUNCHER, BIN / "python", "-c", "pass"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE)
    assert (result.returncode, message in result.stderr) == (code, True)
