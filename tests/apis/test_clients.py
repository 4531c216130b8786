"""The promises of `ExternalApi`, through each client."""

import asyncio
import io
import pickle
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from functools import partial

import httpx
import httpx2
import pytest
import requests
from starlette.responses import Response

from otel_identity import (
    AuthRequiredError,
    ConnectionRequiredError,
    InsufficientScopeError,
    instrument,
    narrow,
    user_session,
    with_bearer,
)
from otel_identity.apis import ExternalApi, TokenSourceError
from tests.support.deadline import DEADLINE
from tests.support.servers import Recorder, free_port

CLIENTS = ["httpx", "httpx async", "httpx2", "httpx2 async", "requests"]


@pytest.fixture(params=CLIENTS)
async def connect(request):
    """Call it with an API, for `post(url, body)` on one shared client."""
    library = {"httpx": httpx, "httpx2": httpx2}.get(request.param.split()[0])
    loop = asyncio.get_running_loop()

    async def for_api(api):
        options = {"follow_redirects": True, "timeout": DEADLINE}
        if "async" in request.param:
            shared = library.AsyncClient(auth=api.httpx_auth(), **options)
            await stack.enter_async_context(shared)
            return lambda url, body=b"": shared.post(url, content=body)
        if library:
            shared = stack.enter_context(library.Client(auth=api.httpx_auth(), **options))
            return lambda url, body=b"": in_thread(lambda: shared.post(url, content=body))
        shared = stack.enter_context(requests.Session())
        shared.auth = api.requests_auth()
        return lambda url, body=b"": in_thread(lambda: shared.post(url, body, timeout=DEADLINE))

    def in_thread(work):
        return loop.run_in_executor(pool, work)

    for_api.name = request.param
    async with AsyncExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(8))
        yield for_api


def giving(*tokens):
    left = list(tokens)
    return lambda user: left.pop(0)


@pytest.mark.parametrize("is_async", [False, True])
async def test_fifty_users_share_a_client_with_one_fetch_each(connect, server, is_async):
    fetched = []

    def plain(user):
        fetched.append(user.user_id)
        return f"of-{user.user_id}"

    async def slow(user):
        await asyncio.sleep(0.01)
        return plain(user)

    post = await connect(ExternalApi("a", hosts=[server.host], source=slow if is_async else plain))

    async def call(user):
        with user_session(user, "s1"):
            return (await post(server.url)).json()["token"]

    users = [f"user-{number}" for number in range(50)]
    twice = sorted(users * 2)
    assert await asyncio.gather(*map(call, twice)) == [f"of-{user}" for user in twice]
    assert sorted(fetched) == sorted(users)


async def test_a_401_gets_one_more_try_with_the_whole_body(connect, server):
    source = giving("bad-1", "good", "bad-2", "bad-3", "later")
    post = await connect(ExternalApi("github", hosts=[server.url], source=source))
    with user_session("dana"):
        reply = await post(f"{server.url}?to=/next", b"text")
        assert reply.json() == {"token": "good", "body": "text"}
    with user_session("kim"):
        with pytest.raises(ConnectionRequiredError) as caught:
            await post(server.url)
        await post(server.url)
    assert server.tokens == ["bad-1", "good", "good", "bad-2", "bad-3", "later"]
    assert pickle.loads(pickle.dumps(caught.value)).api == "github"


async def test_a_body_that_cannot_be_read_twice_is_never_sent_short(connect, server):
    async def chunks():
        yield b"text"

    post = await connect(ExternalApi("a", hosts=[server.host], source=giving("bad", "bad2", "ok")))
    is_async = "async" in connect.name
    with user_session("dana"):
        with pytest.raises(TokenSourceError, match="cannot be read twice"):
            await post(server.url, chunks() if is_async else iter([b"text"]))
        reply = await post(server.url, b"text" if is_async else io.BytesIO(b"text"))
    assert reply.json() == {"token": "ok", "body": "text"}


async def test_no_other_origin_gets_the_token_or_can_spoil_it(connect, server, start_api):
    other, stranger = start_api(), start_api()
    post = await connect(ExternalApi("a", hosts=[server.host, other.host], source=giving("t")))
    assert (await post(stranger.url)).status_code == 401  # It needs no user.
    with user_session("dana"):
        for target in (other, stranger):
            assert (await post(f"{server.url}?to={target.url}")).status_code == 401
    assert (server.tokens, other.tokens, stranger.tokens) == (["t", "t"], [""], ["", ""])


async def test_it_needs_a_user_who_has_the_scopes_and_is_not_revoked(connect, server):
    instrument(is_revoked=lambda user: user.user_id == "gone")
    api = ExternalApi("a", hosts=[server.host], source=lambda user: "t", requires=["repo"])
    post = await connect(api)
    with pytest.raises(AuthRequiredError):
        await post(server.url)
    with user_session("gone", scopes=["repo"]), pytest.raises(AuthRequiredError):
        await post(server.url)
    with user_session("dana", scopes=["repo"]):
        await post(server.url)
        with narrow(), pytest.raises(InsufficientScopeError, match="narrowed"):
            await post(server.url)
    assert server.tokens == ["t"]


async def test_the_token_is_in_no_span_log_or_response(connect, server, spans, logs, monkeypatch):
    monkeypatch.setenv("OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_CLIENT_REQUEST", "authorization")
    token, closed = secrets.token_hex(20), f"127.0.0.1:{free_port()}"
    post = await connect(ExternalApi("a", hosts=[server.host, closed], source=giving(token)))
    with user_session("dana"):
        reply = await post(f"{server.url}?to=/next")
        with pytest.raises(Exception, match=r"(?i)refused|failed") as caught:
            await post(f"http://{closed}")
    sent = [each.request for each in (*reply.history, reply)]
    if connect.name != "requests":
        sent.append(caught.value.request)
    assert not any("authorization" in each.headers for each in sent)
    assert token not in f"{logs.text} {[each.to_json() for each in spans()]} {caught.value!r}"


def test_with_bearer_reaches_its_own_hosts_alone(server, start_api):
    other = start_api()
    instrument(passthrough_hosts=[other.host])
    with user_session("dana"), with_bearer("theirs", hosts=[server.host]):
        first = httpx.get(f"{server.url}?to={other.url}", follow_redirects=True).history[0]
        requests.get(server.url, timeout=DEADLINE)
        with user_session("kim"):
            httpx.get(server.url)
    assert (server.tokens, other.tokens) == (["theirs", "theirs", ""], [""])
    assert first.headers["vary"] == "*"


def test_with_bearer_goes_nowhere_that_another_host_has_chosen(server, serve):
    stranger = serve(Recorder(307, {"location": server.url}))
    with user_session("dana"), with_bearer("theirs", hosts=[server.host]):
        httpx.get(stranger, follow_redirects=True)
        requests.get(stranger, timeout=DEADLINE)
    assert server.tokens == ["", ""]


async def test_a_post_that_has_worked_is_not_repeated(instrumented, connect, serve):
    seen = []

    async def api(scope, receive, send):
        seen.append(scope["method"])
        status = 303 if scope["method"] == "POST" else 401 if len(seen) == 2 else 200
        await Response(status_code=status, headers={"location": "/order"})(scope, receive, send)

    url = serve(api, lifespan="off")
    post = await connect(ExternalApi("a", hosts=[url], source=giving("old", "new")))
    with user_session("dana"):
        assert (await post(url)).status_code == 200
    assert seen == ["POST", "GET", "GET"]


@pytest.mark.parametrize("is_async", [False, True])
async def test_a_hook_that_raises_on_a_401_leaves_no_dead_token(server, is_async):
    async def check(response):
        response.raise_for_status()

    api = ExternalApi(
        "a", hosts=[server.host], source=lambda _, rejected: "ok" if rejected else "bad"
    )
    hooks = {"response": [check if is_async else httpx.Response.raise_for_status]}
    options = {"auth": api.httpx_auth(), "event_hooks": hooks}
    async with httpx.AsyncClient(**options) as waiting:
        with httpx.Client(**options) as plain, user_session("dana"):
            get = waiting.get if is_async else partial(asyncio.to_thread, plain.get)
            with pytest.raises(httpx.HTTPStatusError) as caught:
                await get(server.url)
            assert "authorization" not in caught.value.request.headers
            assert (await get(server.url)).json()["token"] == "ok"


def test_an_upload_that_cannot_be_rewound_is_not_sent_empty(server):
    class Pipe(io.RawIOBase):
        read = io.BytesIO(b"text").read

    api = ExternalApi("a", hosts=[server.host], source=giving("bad"))
    with user_session("dana"), pytest.raises(TokenSourceError, match="cannot be read twice"):
        httpx.post(server.url, files={"f": Pipe()}, auth=api.httpx_auth())


async def test_a_source_that_needs_its_own_token_fails_and_does_not_hang(server):
    async def source(user):
        return (await shared.get(server.url)).text

    api = ExternalApi("a", hosts=[server.host], source=source)
    async with httpx.AsyncClient(auth=api.httpx_auth()) as shared:
        with user_session("dana"), pytest.raises(TokenSourceError, match="auth=None"):
            await shared.get(server.url)
