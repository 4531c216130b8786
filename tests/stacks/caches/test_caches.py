"""Real HTTP caches, each shared by every user, in their default set-up and in their strictest."""

import itertools

import cachecontrol
import hishel.httpx
import hishel.httpx2
import hishel.requests
import httpx
import pytest
import requests
import requests_cache
from starlette.responses import JSONResponse, RedirectResponse, Response

from otel_identity import AuthMiddleware, get_user_id, instrument, user_session
from otel_identity.testing import assert_isolated, assert_isolated_async
from tests.support import tls
from tests.support.mesh import Mesh
from tests.support.servers import Recorder, address, app_with
from tests.support.tokens import token_in


def with_adapter(adapter):
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, adapter)
    return session


CACHES = {
    "hishel": lambda: hishel.httpx.CacheClient(follow_redirects=True),
    "hishel-rfc": lambda: hishel.httpx.CacheClient(rfc=True, follow_redirects=True),
    "hishel-httpx2": lambda: hishel.httpx2.CacheClient(follow_redirects=True),
    "hishel-requests": lambda: with_adapter(hishel.requests.CacheAdapter()),
    "hishel-requests-rfc": lambda: with_adapter(hishel.requests.CacheAdapter(rfc=True)),
    "cachecontrol": lambda: cachecontrol.CacheControl(requests.Session()),
    "requests-cache": lambda: requests_cache.CachedSession(backend="memory"),
    "requests-cache-rfc": lambda: requests_cache.CachedSession(
        backend="memory", cache_control=True, allowable_codes=(200, 308)
    ),
}


@pytest.fixture(autouse=True)
def certificate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # hishel keeps its database here.
    file = tls.certificate(tmp_path).file
    for name in ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"):
        monkeypatch.setenv(name, file)
    instrument(strict=True)
    return file


@pytest.fixture(params=CACHES)
def cached(request, serve):
    with CACHES[request.param]() as client:
        yield client


def notes(**headers):
    count = itertools.count()

    async def app(scope, receive, send):
        if scope["type"] == "http":
            sent = {name.replace("_", "-"): value for name, value in headers.items()}
            body = {"user": get_user_id(), "number": next(count)}
            is_known = b"if-none-match" in dict(scope["headers"])
            reply = Response(None, 304, sent) if is_known else JSONResponse(body, headers=sent)
            await reply(scope, receive, send)

    return AuthMiddleware(app, require_auth=False)


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"cache_control": "max-age=600"},
        {"cache_control": "private, max-age=600", "etag": '"1"'},
        {"cache_control": "public, max-age=600", "vary": "baggage"},
    ],
)
def test_no_user_gets_anothers_reply(cached, serve, headers):
    url = serve(notes(**headers))
    for user in ("alice", "bob", "alice"):
        with user_session(user):
            assert cached.get(url).json()["user"] == user
    # Unless the server says that it varies, an anonymous reply may be given to anyone.
    assert_isolated(lambda: cached.get(url).json()["user"], allow_anonymous="vary" not in headers)


def test_users_keep_their_own_replies_where_the_server_says_what_varies(serve):
    url = serve(notes(cache_control="max-age=600", vary="Authorization, baggage"))
    with cachecontrol.CacheControl(requests.Session()) as session:
        assert_isolated(lambda: session.get(url).json()["user"])


async def test_hishels_async_client_with_a_key_of_its_own(serve):
    url = serve(notes())
    async with hishel.httpx.AsyncCacheClient() as client:

        async def ask():
            response = await client.get(url, extensions={"caching": {"key": "notes"}})
            return response.json()["user"]

        await assert_isolated_async(ask)


def test_a_public_reply_is_still_cached(cached, serve):
    url, numbers = serve(notes(cache_control="public, max-age=600")), []
    for user in ("alice", "bob"):
        with user_session(user):
            numbers.append(cached.get(url).json()["number"])
    assert numbers == [0, 0]


def test_where_one_user_was_redirected_is_not_given_to_another(cached, serve):
    async def me(request):
        return RedirectResponse(f"/profile?user={get_user_id()}", 302)

    async def profile(request):
        return Response(
            request.query_params["user"], headers={"cache-control": "public, max-age=60"}
        )

    url = serve(AuthMiddleware(app_with(me=me, profile=profile)))
    for user in ("alice", "alice", "bob"):
        with user_session(user):
            cached.get(f"{url}/profile?user={user}")
            assert cached.get(f"{url}/me").text == user


async def test_hishel_over_a_transport_in_the_process():
    transport = hishel.httpx.AsyncCacheTransport(httpx.ASGITransport(notes()))
    async with httpx.AsyncClient(transport=transport) as client:

        async def ask():
            return (await client.get("http://unlisted/")).json()["user"]

        await assert_isolated_async(ask)


def redirect_to(url):
    return Recorder(308, {"location": url, "cache-control": "public, max-age=600"})


def test_a_redirect_from_https_to_http_is_never_replayed_with_the_token(cached, serve, certificate):
    plain = Recorder(headers={"cache-control": "no-store", "vary": "*"})
    url = serve(redirect_to(serve(plain)), ssl_certfile=certificate).replace("http", "https")
    with user_session("alice"):
        cached.get(url), cached.get(url)
    assert [token_in(each) for each in plain.requests] == [None, None]


def test_another_services_redirect_is_never_replayed_with_the_chain(
    cached, serve, tmp_path, monkeypatch
):
    notes_url = serve(target := Recorder())
    planner_url, mesh = serve(redirect_to(notes_url)), Mesh(tmp_path)
    (
        mesh.add("front"),
        mesh.add("planner", address(planner_url)),
        mesh.add("notes", address(notes_url)),
    )
    for name, value in mesh.env("front").items():
        monkeypatch.setenv(name, value)
    instrument()
    with user_session("alice"):
        cached.get(planner_url), cached.get(planner_url), cached.get(notes_url)
    assert [bool(token_in(each)) for each in target.requests] == [False, False, True]
