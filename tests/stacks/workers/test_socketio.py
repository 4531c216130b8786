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

from otel_identity import AuthMiddleware, WSGIAuthMiddleware, get_user_id, user_session
from otel_identity.testing import assert_isolated_async, auth_headers
from tests.support.deadline import DEADLINE
from tests.support.servers import running, wait_for


@contextmanager
def on_asgi(seen, **options):
    server = socketio.AsyncServer(async_mode="asgi", **options)

    @server.on("who")
    async def who(sid):
        await asyncio.sleep(0.01)  # A polling request has ended by now.
        return get_user_id()

    server.on("disconnect", lambda sid, reason: seen.append(get_user_id()))
    with running(AuthMiddleware(socketio.ASGIApp(server), require_auth=False)) as url:
        yield url


@contextmanager
def on_flask(seen, **options):
    app = flask.Flask("chat")
    io = flask_socketio.SocketIO(app, async_mode="threading", **options)
    app.wsgi_app = WSGIAuthMiddleware(app.wsgi_app, require_auth=False)
    io.on("who")(lambda: get_user_id())
    io.on("work")(lambda: io.start_background_task(lambda: seen.append(get_user_id())).join())
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()


async def connected(url, transport):
    """As a browser is: its headers are fixed, and its tasks are no part of our request."""
    client, user = socketio.AsyncClient(reconnection=False), get_user_id()
    headers = auth_headers(user) if user else {}
    connect = client.connect(url, headers=headers, transports=[transport], wait_timeout=DEADLINE)
    await asyncio.create_task(connect, context=contextvars.Context())
    return client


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
            await asyncio.gather(*(each.disconnect() for each in clients))


async def test_the_applications_own_background_thread_gets_no_user():
    with on_flask(seen := []) as url, user_session("alice"):
        client = await connected(url, "websocket")
        await client.call("work", timeout=DEADLINE)
        await client.disconnect()
    assert seen == [None]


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
        await asyncio.gather(*(each.disconnect() for each in clients))
    assert first in (None, "bob")
