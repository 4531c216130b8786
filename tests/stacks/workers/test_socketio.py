"""Socket.IO servers, over both transports."""

import asyncio
import contextvars
import threading
from contextlib import contextmanager

import flask
import flask_socketio
import pytest
import socketio
from werkzeug.serving import make_server

from otel_identity import (
    AuthMiddleware,
    WSGIAuthMiddleware,
    get_user_id,
    set_user_session,
    user_session,
)
from otel_identity.testing import assert_isolated_async, auth_headers
from tests.support.deadline import DEADLINE
from tests.support.servers import running, wait_for


def sign_in(auth):
    if auth:
        set_user_session(auth["user"])


@contextmanager
def on_asgi(seen, **options):
    server = socketio.AsyncServer(async_mode="asgi", **options)

    @server.on("who")
    async def who(sid):
        await asyncio.sleep(0.01)  # A polling request has ended by now.
        return get_user_id()

    async def later():
        await asyncio.sleep(0.01)
        seen.append(get_user_id())

    server.on("work", lambda sid: server.start_background_task(later) and None)

    @server.on("kick")
    async def kick(sid, other):
        await server.disconnect(other)

    server.on("connect", lambda sid, environ, auth: sign_in(auth))
    server.on("disconnect", lambda sid, reason: seen.append(get_user_id()))
    with running(AuthMiddleware(socketio.ASGIApp(server), require_auth=False)) as url:
        yield url


@contextmanager
def on_flask(seen, **options):
    app = flask.Flask("chat")
    io = flask_socketio.SocketIO(app, async_mode="threading", **options)
    app.wsgi_app = WSGIAuthMiddleware(app.wsgi_app, require_auth=False)
    io.on("connect")(sign_in)
    io.on("disconnect")(lambda reason: seen.append(get_user_id()))
    io.on("kick")(lambda other: io.server.disconnect(other))
    io.on("who")(lambda: get_user_id())
    io.on("work")(lambda: io.start_background_task(lambda: seen.append(get_user_id())).join())
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()


async def connected(url, transport, auth=None):
    """As a browser is: its headers are fixed, and its tasks are no part of our request."""
    client, user = socketio.AsyncClient(reconnection=False), get_user_id()
    headers = auth_headers(user) if user else {}
    connect = client.connect(
        url, headers=headers, auth=auth, transports=[transport], wait_timeout=DEADLINE
    )
    await asyncio.create_task(connect, context=contextvars.Context())
    return client


async def hang_up(*clients):
    """A polite disconnect would wait for the last poll to time out."""
    await asyncio.gather(*(each.eio.disconnect(abort=True) for each in clients))


@pytest.mark.parametrize("transport", ["websocket", "polling"])
@pytest.mark.parametrize("server", [on_asgi, on_flask])
async def test_an_event_is_handled_as_its_connections_user(server, transport):
    clients = []

    async def ask():
        clients.append(client := await connected(url, transport))
        return await client.call("who", timeout=DEADLINE)

    with server([], ping_interval=1) as url:
        try:
            await assert_isolated_async(ask)
        finally:
            await hang_up(*clients)


@pytest.mark.parametrize("transport", ["websocket", "polling"])
@pytest.mark.parametrize("server", [on_asgi, on_flask])
async def test_a_sign_in_lasts_for_the_connection_whoever_closes_it(server, transport):
    with server(seen := [], ping_interval=1) as url, user_session("gateway"):
        bob, carol = [await connected(url, transport, {"user": u}) for u in ("bob", "carol")]
        assert [await each.call("who", timeout=DEADLINE) for each in (bob, carol)] == [
            "bob",
            "carol",
        ]
        await carol.call("kick", bob.get_sid(), timeout=DEADLINE)
        assert seen == ["bob"]
        await hang_up(bob, carol)


async def test_a_task_that_a_handler_starts_has_the_user_while_the_websocket_is_open():
    with on_asgi(seen := []) as url, user_session("alice"):
        client = await connected(url, "websocket")
        await client.call("work", timeout=DEADLINE)
        await asyncio.to_thread(wait_for, lambda: seen)
        await client.disconnect()
    assert seen[0] == "alice"


async def test_the_applications_own_background_thread_gets_no_user():
    with on_flask(seen := []) as url, user_session("alice"):
        client = await connected(url, "websocket")
        await client.call("work", timeout=DEADLINE)
        await client.disconnect()
    assert seen[0] is None


async def test_a_connection_that_times_out_is_not_closed_as_the_first_user():
    async def asleep(packet):
        pass

    # Bob's last message restarts his own read's time-out, so the shared task notices first.
    with on_asgi(seen := [], ping_interval=2, ping_timeout=2) as url:
        clients = []
        for user in ("alice", "bob"):
            with user_session(user):
                clients.append(await connected(url, "websocket"))
        await asyncio.sleep(1.5)
        await clients[1].emit("anything")
        await asyncio.sleep(0.1)
        clients[1].eio._send_packet = asleep
        await asyncio.to_thread(wait_for, lambda: seen)
        first = seen[0]
        await hang_up(*clients)
    assert first == "bob"
