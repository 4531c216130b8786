"""Mocking and recording libraries work as they do without us, and no cassette holds our token."""

import asyncio
import contextlib
import urllib.request

import aiohttp
import httpx
import pytest
import requests
import responses
import respx
import vcr
from aioresponses import aioresponses

from otel_identity import AuthMiddleware, instrument, trusted_peer, user_session
from tests.support.servers import Recorder, app_with
from tests.support.stores import holds_token
from tests.support.tokens import token_in


async def by_aiohttp(url):
    async with aiohttp.ClientSession() as session, session.get(url) as response:
        return await response.text()


async def by_async_httpx(url):
    async with httpx.AsyncClient() as client:
        return (await client.get(url)).text


def by_urllib(url):
    with urllib.request.urlopen(url) as response:
        return response.read().decode()


CLIENTS = {
    "requests": lambda url: requests.get(url).text,
    "urllib": by_urllib,
    "httpx": lambda url: httpx.get(url).text,
    "async httpx": lambda url: asyncio.run(by_async_httpx(url)),
    "aiohttp": lambda url: asyncio.run(by_aiohttp(url)),
}
# vcrpy leaves the connection that it records from open.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.mark.parametrize("when", ["before", "inside", "in trusted_peer"])
@pytest.mark.parametrize("client", CLIENTS)
def test_vcrpy_records_and_replays(client, when, serve, tmp_path, logs):
    url, cassette = serve(AuthMiddleware(app_with(), require_auth=False)), tmp_path / "a.yaml"
    if when != "inside":
        instrument(bearer_hosts=["127.0.0.1"])
    answers = []
    for mode in ("once", "none"):
        with vcr.use_cassette(cassette, record_mode=mode), user_session("dana", "s1"):
            instrument(bearer_hosts=["127.0.0.1"])
            with trusted_peer() if when == "in trusted_peer" else contextlib.nullcontext():
                answers.append(CLIENTS[client](url))
    assert answers[0] == answers[1]
    assert when == "inside" or "dana" in answers[0]
    assert not holds_token(cassette.read_bytes())
    assert "go out without the user" not in logs.text
    with user_session("dana"):
        assert "dana" in CLIENTS[client](url) or when == "inside"


@pytest.fixture
def still_guarded(instrumented, serve):
    """Afterwards, the real clients carry the user again."""
    recorder = Recorder()
    url = serve(recorder)
    with user_session("dana"):
        yield
        for get in CLIENTS.values():
            get(url)
    assert all(map(token_in, recorder.requests))


def test_responses(still_guarded):
    with responses.RequestsMock() as mock:
        mock.get("http://127.0.0.1/a", body="mocked")
        assert CLIENTS["requests"]("http://127.0.0.1/a") == "mocked"
        assert "baggage" not in mock.calls[0].request.headers


@pytest.mark.parametrize("using", ["httpcore", "httpx"])
def test_respx(still_guarded, using):
    with respx.mock(using=using) as mock:
        route = mock.get("http://127.0.0.1/a").respond(text="mocked")
        assert [CLIENTS[each]("http://127.0.0.1/a") for each in ("httpx", "async httpx")] == [
            "mocked"
        ] * 2
        assert "baggage" not in route.calls.last.request.headers


def test_pytest_httpx(instrumented, httpx_mock):
    httpx_mock.add_response(text="mocked", is_reusable=True)
    with user_session("dana"):
        assert [CLIENTS[each]("http://127.0.0.1/a") for each in ("httpx", "async httpx")] == [
            "mocked"
        ] * 2
    assert not any("baggage" in each.headers for each in httpx_mock.get_requests())


def test_aioresponses(still_guarded):
    with aioresponses() as mock:
        mock.get("http://127.0.0.1/a", body="mocked")
        assert CLIENTS["aiohttp"]("http://127.0.0.1/a") == "mocked"
