"""`trust_trace=False`: what a public caller sends decides nothing about our trace."""

import http.client
import json
from contextlib import ExitStack

import pytest
from fastmcp import FastMCP
from opentelemetry import baggage, trace
from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
from starlette.applications import Starlette
from starlette.routing import Mount

from otel_identity import (
    AuthMiddleware,
    WSGIAuthMiddleware,
    create_token,
    get_conversation_id,
    get_user_id,
)
from tests.support import hosts
from tests.support.servers import address, running, running_wsgi, wait_for

TRACE = "0af7651916cd43dd8448eb211c80319c"
NOT_SAMPLED = f"00-{TRACE}-b7ad6b7169203331-00"


def view() -> list:
    span = trace.get_current_span()
    is_theirs = span.get_span_context().trace_id == int(TRACE, 16)
    return [
        get_user_id(),
        is_theirs,
        span.is_recording(),
        [*baggage.get_all()],
        get_conversation_id(),
    ]


def added(**options):
    app = hosts.on_fastapi(view)
    app.add_middleware(AuthMiddleware, **options)
    return running(app)


def mounted(**options):
    inner = AuthMiddleware(hosts.on_starlette(view), **options)
    return running(OpenTelemetryMiddleware(Starlette(routes=[Mount("", inner)])))


def in_flask(**options):
    app = hosts.on_flask(view)
    app.wsgi_app = WSGIAuthMiddleware(app.wsgi_app, **options)
    return running_wsgi(app)


SERVERS = {
    "asgi": lambda **options: running(AuthMiddleware(hosts.on_starlette(view), **options)),
    "added": added,
    "mounted behind a tracer": mounted,
    "wsgi": lambda **options: running_wsgi(WSGIAuthMiddleware(hosts.on_flask(view), **options)),
    "in flask": in_flask,
}


def post(url, path, body=b"", **headers):
    """With a client that no instrumentation touches."""
    headers["traceparent"] = NOT_SAMPLED
    token = create_token("dana", "s1")
    headers["baggage"] = f"identity.jwt={token},identity.jwt.conversation=c7,plan=gold"
    with ExitStack() as stack:
        stack.callback((connection := http.client.HTTPConnection(address(url))).close)
        connection.request("POST", path, body, headers)
        return json.load(connection.getresponse())


@pytest.mark.parametrize("server", SERVERS)
def test_the_trace_is_new_and_links_to_the_callers(server, instrumented, spans):
    with SERVERS[server]() as url:
        assert post(url, "/run") == ["dana", True, False, ["plan"], "c7"]
    with SERVERS[server](trust_trace=False) as url:
        assert post(url, "/run") == ["dana", False, True, [], None]
        (span,) = wait_for(lambda: [s for s in spans() if s.kind is trace.SpanKind.SERVER])
    assert (span.parent, span.attributes["user.id"]) == (None, "dana")
    assert [link.context.trace_id for link in span.links] == [int(TRACE, 16)]


def test_nor_does_an_mcp_messages_own_trace_count(instrumented, serve):
    app = FastMCP("x", tools=[view]).http_app(stateless_http=True, json_response=True)
    url = serve(AuthMiddleware(app, trust_trace=False))
    params = {"name": "view", "_meta": {"traceparent": NOT_SAMPLED, "baggage": "plan=gold"}}
    body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})
    kinds = {"accept": "application/json, text/event-stream", "content-type": "application/json"}
    result = post(url, "/mcp", body, **kinds)["result"]["content"][0]["text"]
    assert json.loads(result) == ["dana", False, True, [], None]
