"""The five promises, on every client."""

import asyncio

import pytest
from opentelemetry import baggage, context, propagate, trace

from otel_identity import (
    AuthMiddleware,
    create_token,
    decode_token,
    instrument,
    trusted_peer,
    user_session,
)
from otel_identity.testing import assert_isolated_async
from tests.support.clients import CLIENTS, GUARDED
from tests.support.servers import address, app_with
from tests.support.tokens import assert_no_token, in_baggage, token_in

guarded = pytest.mark.parametrize("post", GUARDED, indirect=True)


@pytest.fixture(params=CLIENTS)
async def post(request, serve):
    async with CLIENTS[request.param]() as send:
        yield send


async def test_only_a_trusted_host_gets_the_token(hosts, post):
    ours, theirs = hosts
    with user_session("alice", "s1"), trace.get_tracer("app").start_as_current_span("work"):
        context.attach(baggage.set_baggage("tenant", "acme"))
        response = await post(ours.url)
        await post(theirs.url, headers={"host": address(ours.url)})
    assert ours.last["baggage"] == f"identity.jwt={token_in(ours.last)},tenant=acme"
    assert decode_token(token_in(ours.last))["sub"] == "alice"
    assert (theirs.last["baggage"], "traceparent" in theirs.last) == ("tenant=acme", True)
    assert_no_token(theirs.last, response.visible)


@pytest.mark.parametrize("outward", [True, False])
async def test_each_redirect_is_judged_by_its_own_url(hosts, post, outward):
    ours, theirs = hosts
    first, second = hosts if outward else reversed(hosts)
    first.status, first.headers = 307, {"location": second.url}
    with user_session("alice", "s1"):
        await post(first.url)
    assert token_in(ours.last)
    assert_no_token(theirs.last)


@guarded
async def test_the_guard_overrules_trusted_peer_in_header_and_body(hosts, post):
    _, theirs = hosts
    with user_session("alice", "s1"), trusted_peer():
        propagate.inject(meta := {})
        await post(theirs.url, json={"_meta": meta})
    assert token_in(meta)
    assert_no_token(theirs.last, theirs.bodies)


@guarded
async def test_a_header_written_by_hand_is_guarded_too(hosts, post):
    ours, theirs = hosts
    stale = create_token("bob", "s2")
    await post(theirs.url, headers=in_baggage(stale))
    assert_no_token(theirs.last)
    await post(ours.url, headers=in_baggage(stale))
    assert token_in(ours.last) == stale
    with user_session("alice", "s1"):
        await post(ours.url, headers=in_baggage(stale))
    assert decode_token(token_in(ours.last))["sub"] == "alice"


async def test_a_shared_client_keeps_each_callers_identity(instrumented, serve, post):
    url = serve(AuthMiddleware(app_with(), require_auth=False))

    async def ask():
        return (await post(url)).body["user"]

    await assert_isolated_async(ask)
    await asyncio.gather(*(assert_isolated_async(ask) for _ in range(6)))


async def test_no_span_or_log_line_has_the_token(hosts, post, spans, logs):
    with user_session("alice", "s1"), trace.get_tracer("app").start_as_current_span("work"):
        for host in hosts:
            await post(host.url)
    assert_no_token(logs.text, *spans())


@pytest.mark.parametrize(("strict", "user"), [(False, "alice"), (True, None)])
async def test_a_call_that_outlives_its_block_is_warned_of(hosts, post, logs, strict, user):
    async def later():
        return [await post(hosts[0].url) for _ in range(2)]

    instrument(strict=strict)
    with user_session("alice", "s1"):
        task = asyncio.create_task(later())
    await task
    token = token_in(hosts[0].last)
    assert (token and decode_token(token)["sub"]) == user
    assert any("keep_user" in line and "without_user" in line for line in logs.messages)
