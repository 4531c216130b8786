import asyncio
import logging
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import websockets
from opentelemetry import baggage, context, propagate, trace
from opentelemetry.trace import SpanKind
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Mount, WebSocketRoute

from otel_identity import (
    AuthMiddleware,
    ConfigurationError,
    create_token,
    get_user_id,
    instrument,
    require_identity,
    set_user_session,
    user_session,
)
from otel_identity.testing import auth_headers
from tests.support.servers import address, app_with, eventually
from tests.support.tokens import BAD_TOKENS, USERS, assert_no_token, bearer, in_baggage

pytestmark = pytest.mark.usefixtures("instrumented")


async def server_span(spans):
    (span,) = await eventually(lambda: [each for each in spans() if each.kind is SpanKind.SERVER])
    return span


def raw(url, header):
    """The status line for a request that no well-behaved client would send."""
    host, port = address(url).split(":")
    with socket.create_connection((host, int(port))) as sock:
        sock.sendall(b"GET / HTTP/1.1\r\nhost: x\r\n" + header + b"\r\n\r\n")
        return sock.recv(4096).split(b"\r\n")[0].decode()


@pytest.mark.parametrize("reason", ["missing", *BAD_TOKENS])
async def test_a_bad_token_is_401_with_its_reason_and_one_log_line(serve, reason, spans, logs):
    url = serve(AuthMiddleware(app_with()))
    header = f"baggage: identity.jwt={BAD_TOKENS[reason]()}" if reason in BAD_TOKENS else "a: b"
    assert "401" in raw(url, header.encode())
    span = await server_span(spans)
    assert span.attributes["otel_identity.reason"] == reason
    assert "user.id" not in span.attributes
    raw(url, header.encode())
    (line,) = [each.message for each in logs.records if each.name == "otel_identity"]
    assert reason in line
    assert_no_token(logs.text, *spans())


async def test_the_shape_of_a_401(serve, client):
    response = await client.get(serve(AuthMiddleware(app_with())))
    assert (response.status_code, response.headers["www-authenticate"]) == (401, "Bearer")
    assert response.json() == {"error": "Authentication required", "auth_required": True}


@pytest.mark.parametrize(
    "header",
    [b"baggage: \xff\\x", b"user-agent: \xff\\", b"traceparent: \xff\\", b"authorization: \xff"],
)
def test_undecodable_headers_do_not_break_the_application(serve, header):
    assert "200" in raw(serve(AuthMiddleware(app_with(), require_auth=False)), header)


async def test_where_auth_is_optional_a_bad_token_is_nobody(serve, client, spans):
    url = serve(AuthMiddleware(app_with(), require_auth=False))
    response = await client.get(url, headers=in_baggage(BAD_TOKENS["bad_signature"]()))
    assert response.json() == {"user": None, "session": None}
    assert re.fullmatch("[0-9a-f]{16}", (await server_span(spans)).attributes["session.id"])


async def test_baggage_wins_over_bearer_and_never_falls_back_to_it(serve, client):
    url, bobs = serve(AuthMiddleware(app_with())), bearer(create_token("bob", "s2"))
    assert (await client.get(url, headers=bobs)).json()["user"] == "bob"
    assert (await client.get(url, headers=bobs | auth_headers("alice"))).json()["user"] == "alice"
    forged = in_baggage(BAD_TOKENS["bad_signature"]())
    assert (await client.get(url, headers=bobs | forged)).status_code == 401


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/health", 200), ("/metrics", 200), ("/.well-known/agent-card.json", 200),
        ("/.well-known/agent.json", 200), ("/static", 200), ("/static/a.css", 200),
        ("/healthy", 401), ("/health/x", 401), ("/static-admin", 401), ("/x?/health", 401),
        ("/static/%2e%2e/admin", 401),
    ],
)  # fmt: skip
async def test_exempt_paths(serve, client, path, status):
    guarded = AuthMiddleware(app_with(), exempt_prefixes=["/static"])
    url = serve(Starlette(routes=[Mount("/agent", guarded)]))
    assert (await client.get(f"{url}/agent{path}")).status_code == status


async def test_an_exempt_path_still_knows_its_caller(serve, client):
    url = serve(AuthMiddleware(app_with()))
    assert (await client.get(f"{url}/health", headers=auth_headers("al"))).json()["user"] == "al"


async def test_the_application_never_sees_the_baggage_token(serve, client):
    async def headers(request):
        return JSONResponse(request.headers.getlist("baggage"))

    url = serve(AuthMiddleware(app_with(headers=headers)))
    sent = {"baggage": f"a=1,{auth_headers()['baggage']}"}
    assert (await client.get(f"{url}/headers", headers=sent)).json() == ["a=1"]


async def test_identity_lasts_through_a_stream_a_background_task_and_threads(serve, client):
    finished = []

    async def stream(request):
        async def chunks():
            yield f"{get_user_id()} "
            yield f"{await asyncio.get_running_loop().run_in_executor(pool, get_user_id)} "
            yield await asyncio.to_thread(get_user_id)

        claimed = request.query_params["user"]
        after = BackgroundTask(lambda: finished.append((claimed, get_user_id())))
        return StreamingResponse(chunks(), background=after)

    async def call(user):
        with user_session(user, "s1"):
            return (await client.get(f"{url}/stream", params={"user": user})).text

    with ThreadPoolExecutor(2) as pool:
        url = serve(AuthMiddleware(app_with(stream=stream)))
        assert await asyncio.gather(*map(call, USERS)) == [f"{u} {u} {u}" for u in USERS]
    await eventually(lambda: len(finished) == len(USERS))
    assert all(claimed == seen for claimed, seen in finished)


async def test_set_user_session_ends_with_its_request(serve, client, logs):
    async def login(request):
        set_user_session("alice", "s1")
        await request.body()
        return JSONResponse(get_user_id())

    url = serve(AuthMiddleware(app_with(login=login), require_auth=False))
    assert (await client.post(f"{url}/login", content=b"x" * 300_000)).json() == "alice"
    assert (await client.get(url)).json()["user"] is None
    assert [each.user_id for each in logs.records if each.name == "uvicorn.access"] == [
        "alice",
        "-",
    ]


async def test_the_servers_own_error_log_names_its_own_user(serve, client, logs):
    async def crash(request):
        raise KeyError

    url = serve(AuthMiddleware(app_with(crash=crash)))
    await client.post(url, content=b"x" * 300_000, headers=auth_headers("alice"))
    await client.get(f"{url}/crash", headers=auth_headers("bob"))
    (record,) = await eventually(lambda: [r for r in logs.records if r.levelno == logging.ERROR])
    assert record.user_id == "bob"


async def test_websockets_are_protected_and_know_their_user(serve, logs):
    async def talk(socket):
        await socket.accept()
        async for scope in socket.iter_text():
            await socket.send_text(require_identity(*scope.split()).user_id)

    app = AuthMiddleware(Starlette(routes=[WebSocketRoute("/", talk)]))
    url = serve(app).replace("http", "ws")

    async def call(user):
        async with websockets.connect(url, additional_headers=auth_headers(user)) as socket:
            await socket.send("")
            answer = await socket.recv()
            await socket.send("admin")
            await socket.wait_closed()
            return answer, socket.close_code

    assert await asyncio.gather(*map(call, USERS)) == [(user, 1008) for user in USERS]
    with pytest.raises(websockets.InvalidStatus, match="401"):
        await websockets.connect(url)
    assert_no_token(logs.text)


@pytest.mark.parametrize("target", ["/room?token={}", "/room/{}"])
async def test_a_token_in_a_websockets_url_does_not_reach_its_span(serve, spans, target):
    async def greet(socket):
        await socket.accept()
        await socket.close()

    app = Starlette(routes=[WebSocketRoute("/{path:path}", greet)])
    url = serve(AuthMiddleware(app, require_auth=False)).replace("http", "ws")
    async with websockets.connect(url + target.format(create_token("dana", "s1"))) as socket:
        await socket.wait_closed()
    (span,) = await eventually(spans)
    assert "/room" in span.to_json()
    assert_no_token(span.to_json())


async def test_ten_hops_deep_the_user_arrives_and_the_header_does_not_grow(serve, client, spans):
    seen = {}

    def hop(next_url):
        async def forward(request):
            if next_url is None:
                return JSONResponse(get_user_id())
            async with type(client)(verify=False, timeout=60) as onward:
                return JSONResponse((await onward.get(next_url)).json())

        guarded = AuthMiddleware(app_with(forward=forward))

        async def measure(scope, receive, send):
            if headers := dict(scope.get("headers", ())):
                seen.setdefault(headers[b"traceparent"][3:35], []).append(headers[b"baggage"])
            await guarded(scope, receive, send)

        return f"{serve(measure)}/forward"

    url = None
    for _ in range(10):
        url = hop(url)

    async def call(user):
        with user_session(user, f"session-of-{user}"):
            return (await client.get(url)).json()

    assert await asyncio.gather(*map(call, USERS[:10])) == USERS[:10]
    assert [(len(each), len(set(each))) for each in seen.values()] == [(10, 1)] * 10
    await eventually(lambda: len(spans()) == 200)
    ids = {
        (s.context.trace_id, s.attributes["user.id"], s.attributes["session.id"]) for s in spans()
    }
    assert len(ids) == 10


def test_without_a_key_it_fails_at_start_up(monkeypatch):
    from otel_identity import uninstrument

    uninstrument()
    monkeypatch.delenv("JWT_SECRET")
    for start in (lambda: AuthMiddleware(app_with()), instrument):
        with pytest.raises(ConfigurationError, match="keygen"):
            start()


async def test_nothing_of_the_ambient_context_reaches_a_request(serve, client, spans):
    async def seen(request):
        return JSONResponse([get_user_id(), dict(baggage.get_all())])

    guarded = AuthMiddleware(app_with(seen=seen), require_auth=False)

    async def leaky_server(scope, receive, send):
        left_over = trace.NonRecordingSpan(trace.SpanContext(1, 1, is_remote=False))
        context.attach(trace.set_span_in_context(left_over, baggage.set_baggage("tenant", "acme")))
        set_user_session("previous", "s0")
        await guarded(scope, receive, send)

    assert (await client.get(f"{serve(leaky_server)}/seen")).json() == [None, {}]
    assert (await server_span(spans)).context.trace_id != 1


async def test_a_message_read_during_a_request_does_not_get_that_requests_user(serve, client):
    async def drain(request):
        context.attach(propagate.extract({"baggage": "tenant=acme"}))
        return JSONResponse(get_user_id())

    url = serve(AuthMiddleware(app_with(drain=drain)))
    assert (await client.get(f"{url}/drain", headers=auth_headers("alice"))).json() is None
