"""A token that the application puts in a request's headers, inside `trusted_peer()`."""

import pytest
import requests
from opentelemetry import baggage, context, propagate

from otel_identity import create_token, decode_token, instrument, trusted_peer, user_session
from tests.support import peers
from tests.support.clients import GUARDED
from tests.support.mesh import Mesh
from tests.support.servers import Recorder, address
from tests.support.tokens import assert_no_token, in_baggage, token_in

HONOURING = ("requests", "urllib", "aiohttp", "urllib3")


@pytest.fixture(params=HONOURING)
async def post(request, serve):
    async with GUARDED[request.param]() as send:
        yield send


async def call(post, url):
    with user_session("alice", "s1"), trusted_peer():
        propagate.inject(headers := {})
        await post(url, headers=headers)


async def test_it_goes_to_the_named_url_with_one_warning(hosts, post, logs):
    _, theirs = hosts
    for _ in range(2):
        await call(post, theirs.url)
        assert decode_token(token_in(theirs.last))["sub"] == "alice"
    (warning,) = [each.message for each in logs.records if each.name == "otel_identity"]
    assert address(theirs.url) in warning
    assert "trusted_hosts" in warning


async def test_it_never_follows_a_redirect(hosts, post, serve):
    ours, theirs = hosts
    for first in hosts:
        first.status, first.headers = 307, {"location": serve(other := Recorder())}
        await call(post, first.url)
        assert_no_token(other.last)
    assert token_in(ours.last)
    assert token_in(theirs.last)


async def test_it_does_not_go_under_strict(hosts, post):
    instrument(strict=True)
    await call(post, hosts[1].url)
    assert_no_token(hosts[1].last)


@pytest.mark.parametrize("mode", ["record", "require"])
async def test_it_does_not_go_with_delegation(post, serve, tmp_path, mode, monkeypatch):
    mesh, url = Mesh(tmp_path), serve(theirs := Recorder())
    mesh.add("front")
    for name, value in mesh.env("front", mode).items():
        monkeypatch.setenv(name, value)
    instrument(trusted_hosts=["elsewhere"])
    with user_session("alice", "s1"), trusted_peer():
        await post(url, headers=in_baggage(create_token("alice", "s1")))
    assert_no_token(theirs.last)


async def test_it_needs_both_the_block_and_the_header(hosts, post):
    _, theirs = hosts
    with user_session("alice", "s1"):
        with trusted_peer():
            propagate.inject(headers := {})
            await post(theirs.url)
        await post(theirs.url, headers=headers)
    assert_no_token(*theirs.requests)


async def test_a_header_that_another_user_left_behind_is_never_sent(hosts, post):
    with user_session("alice", "s1"), trusted_peer():
        await post(hosts[1].url, headers=in_baggage(create_token("bob", "s2")))
    assert decode_token(token_in(hosts[1].last))["sub"] == "alice"


@pytest.mark.parametrize("name", sorted(GUARDED.keys() - set(HONOURING)))
async def test_with_httpx_on_any_transport_the_host_must_be_listed(hosts, name):
    async with GUARDED[name]() as post:
        await call(post, hosts[1].url)
    assert_no_token(hosts[1].last)


async def test_an_instrumentor_neither_adds_the_token_nor_wipes_it_out(hosts):
    stock, theirs = peers.stock("requests").RequestsInstrumentor(), hosts[1]
    stock.instrument()
    context.attach(baggage.set_baggage("colour", "red"))
    try:
        async with GUARDED["requests"]() as post:
            with user_session("alice", "s1"), trusted_peer():
                await post(theirs.url)
            assert_no_token(theirs.last)
            await call(post, theirs.url)
    finally:
        stock.uninstrument()
    assert token_in(theirs.last)


def test_a_copy_of_the_next_request_does_not_take_it_along(hosts, serve):
    first = hosts[1]
    first.status, first.headers = 307, {"location": serve(other := Recorder())}
    with requests.Session() as session, user_session("alice", "s1"), trusted_peer():
        propagate.inject(headers := {})
        session.send(session.get(first.url, headers=headers, allow_redirects=False).next.copy())
    assert token_in(first.last)
    assert_no_token(other.last)
