"""Whose a kept token is, how long it is kept, and what a source may answer."""

import asyncio
import contextlib
import itertools
import threading
import time
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from fastmcp import FastMCP
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from fastmcp.server.dependencies import get_access_token

from otel_identity import (
    AuthMiddleware,
    ConfigurationError,
    ConnectionRequiredError,
    as_refusal,
    instrument,
    user_session,
)
from otel_identity.apis import ApiToken, ExternalApi, TokenSourceError, store
from tests.support import agents, grpc_rig, manual
from tests.support.clock import advance
from tests.support.servers import address, eventually


def api_with(source):
    return ExternalApi("github", hosts=["https://api.example"], source=source)


def counting(expires_at=None):
    numbers = itertools.count(1)
    return api_with(lambda user: ApiToken(f"t{next(numbers)}", expires_at))


def test_a_token_is_for_one_owner_one_session_and_one_set_of_rights():
    api, ids = counting(), {"user_id": "dana", "session_id": "s1"}
    changes = [{}, {"user_id": "kim"}, {"session_id": "s2"}, {"tenant_id": "acme"}]
    changes += [{"acting_user_id": "sam"}, {"scopes": ["a"]}, {"roles": ["a"]}]
    changes += [{"type": "service"}, {"attrs": {"account": "b"}}]
    for _ in range(2):
        for number, change in enumerate(changes, 1):
            with user_session(**ids | change):
                assert api.token_sync() == f"t{number}"


@pytest.mark.parametrize(
    ("lifetime", "kept_for"), [(None, 300), (600, 570), (20, 10), (10**6, 3600), ("date", 570)]
)
def test_it_is_kept_until_shortly_before_it_expires(monkeypatch, lifetime, kept_for):
    date = datetime.now(UTC) + timedelta(seconds=600)
    api = counting(date if lifetime == "date" else lifetime and time.time() + lifetime)
    with user_session("dana"):
        for seconds, expected in ((0, "t1"), (kept_for - 3, "t1"), (4, "t2")):
            advance(monkeypatch, seconds)
            assert api.token_sync() == expected


def test_the_store_is_bounded(monkeypatch):
    monkeypatch.setattr(store, "MOST_TOKENS", 2)
    api, tokens = counting(), []
    for user in "abca":
        with user_session(user, "s1"):
            tokens.append(api.token_sync())
    assert tokens == ["t1", "t2", "t3", "t4"]


async def test_a_cancelled_caller_does_not_fail_those_who_wait_with_it():
    calls = []

    async def source(user):
        calls.append(user)
        await asyncio.sleep(60 if len(calls) == 1 else 0)
        return "t"

    api = api_with(source)
    with user_session("dana"):
        first, second = (asyncio.create_task(api.token()) for _ in range(2))
        await asyncio.sleep(0.01)
        first.cancel()
        assert await second == "t"


async def test_plain_code_on_the_loop_does_not_wait_for_the_loops_own_fetch():
    release = threading.Event()
    api = api_with(lambda user: (threading.current_thread().daemon and release.wait(60), "t")[1])
    with user_session("dana"):
        waiting = asyncio.create_task(api.token())
        await eventually(lambda: "otel-identity-call" in str(threading.enumerate()))
        threading.Timer(0.1, release.set).start()
        assert api.token_sync() == await waiting == "t"


@pytest.mark.parametrize(
    "answer", ["", "Bearer hunter2", b"hunter2", {"t": "hunter2"}, "hunter2\n"]
)
def test_nonsense_from_a_source_is_named_and_not_quoted(answer):
    with user_session("dana"), pytest.raises(TokenSourceError, match="token alone") as caught:
        api_with(lambda user: answer).token_sync()
    assert "hunter2" not in str(caught.value)


def test_a_source_learns_that_its_token_was_rejected(server):
    api = ExternalApi(
        "a", hosts=[server.host], source=lambda _, rejected: "ok" if rejected else "bad"
    )
    with user_session("dana"):
        assert httpx.get(server.url, auth=api.httpx_auth()).json()["token"] == "ok"


def test_each_new_token_and_each_refusal_is_audited(audited):
    api = api_with(lambda user: "hunter2" if user.user_id == "dana" else None)
    for user in ("dana", "dana", "kim"):
        with user_session(user, "s1"), contextlib.suppress(ConnectionRequiredError):
            api.token_sync()
    with contextlib.suppress(Exception):
        api.token_sync()
    refused = [("kim", "refused", "connection_required"), (None, "refused", "missing")]
    assert audited.outcomes("api_token") == [("dana", "allowed", None), *refused]
    assert "hunter2" not in str(audited.lines)


@pytest.mark.parametrize(
    "change", [{"name": "a b"}, {"hosts": []}, {"hosts": ["https://a/v1"]}, {"source": "token"}]
)
def test_a_mistake_fails_at_start_up(change):
    with pytest.raises(ConfigurationError):
        ExternalApi(**{"name": "a", "hosts": ["a"], "source": print, **change})


async def test_connection_required_passes_up_through_mcp_a2a_grpc_and_http(instrumented, serve):
    tools = FastMCP("tools")
    tools.tool(lambda: api_with(lambda user: None).token_sync(), name="whoami")
    agent = agents.tool_agent(f"{serve(tools.http_app())}/mcp")
    a2a = serve(AuthMiddleware(agents.a2a_app(agent)))

    async def ask_agent():
        async with httpx.AsyncClient(timeout=60) as client:
            return agents.answer(await agents.run_task(client, a2a))

    async def front(scope, receive, send):
        async with grpc_rig.connected("aio", target) as call:
            await call()

    async with grpc_rig.serving("sync", lambda _: asyncio.run(ask_agent())) as target:
        with user_session("dana"):
            reply = await asyncio.to_thread(
                httpx.get, serve(AuthMiddleware(front), lifespan="off"), timeout=60
            )
    said = {"error": "insufficient_scope", "scope": "", "reason": "connection_required"}
    assert (reply.status_code, reply.json()) == (403, {**said, "api": "github"})


async def test_the_guides_external_mcp_server(serve):
    known = {f"of-{user}": {"client_id": user, "scopes": []} for user in ("dana", "kim")}
    theirs = FastMCP("theirs", auth=StaticTokenVerifier(known))

    @theirs.tool
    def search_issues(query: str) -> str:
        return get_access_token().client_id

    url = f"{serve(theirs.http_app())}/mcp"
    instrument(trusted_hosts=["tools.internal"])
    tracker = ExternalApi("tracker", hosts=[address(url)], source=lambda user: f"of-{user.user_id}")
    names = {"tracker": tracker, "TRACKER_URL": url}
    exec(manual.block("guides/external-apis.md", "mcp"), names)
    for user in ("dana", "kim"):
        with user_session(user):
            assert await names["search_issues"]("x") == user
    with user_session("stranger"), pytest.raises(Exception, match="tracker") as caught:
        await names["search_issues"]("x")
    assert as_refusal(caught.value).api == "tracker"
