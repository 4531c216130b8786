import asyncio

import fastapi
import httpx
import pytest
import websockets
from opentelemetry import baggage, trace
from starlette.responses import JSONResponse

from otel_identity import (
    AuthMiddleware,
    AuthRequiredError,
    Identity,
    InsufficientScopeError,
    JWTAuthenticator,
    caller_from,
    get_user_id,
    refusal_response,
    require_identity,
    user_session,
)
from otel_identity.testing import auth_headers
from tests.support.provider import Provider
from tests.support.servers import app_with
from tests.support.tokens import BAD_TOKENS, bearer, in_baggage, token_in

TRACE = "0af7651916cd43dd8448eb211c80319c"
FORMS = {
    "mapping": dict,
    "pairs": list,
    "bytes": lambda pairs: [(name.encode(), value.encode()) for name, value in pairs],
    "lists": lambda pairs: {name: [value] for name, value in pairs},
    "httpx": httpx.Headers,
    "repeated": lambda pairs: websockets.Headers([("baggage", "a=1"), *pairs]),
}


class AsyncKeys:
    async def authenticate(self, headers):
        await asyncio.sleep(0.001)
        return Identity("robot") if headers.get("x-api-key") == "good" else None

    def security_schemes(self):
        return {}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("installed", [False, True])
def test_it_binds_the_caller_and_joins_their_trace_for_the_block(request, form, installed):
    if installed:
        request.getfixturevalue("instrumented")
    pairs = [
        ("Baggage", f"tenant=acme,{auth_headers('alice')['baggage']}"),
        ("TraceParent", f"00-{TRACE}-b7ad6b7169203331-01"),
    ]
    with caller_from(FORMS[form](pairs)) as identity:
        assert identity.user_id == get_user_id() == "alice"
        assert trace.get_current_span().get_span_context().trace_id == int(TRACE, 16)
        assert baggage.get_all().keys() - {"a"} == {"tenant"}
    assert (get_user_id(), trace.get_current_span()) == (None, trace.INVALID_SPAN)


@pytest.mark.parametrize("headers", [{}, None, {"baggage": None, 7: 7}, "expired"])
def test_nobody_is_refused_and_is_never_the_user_around_the_block(headers):
    headers = in_baggage(BAD_TOKENS[headers]()) if headers == "expired" else headers
    with user_session("alice"):
        with pytest.raises(AuthRequiredError), caller_from(headers):
            pytest.fail("the block ran")
        with caller_from(headers, require_auth=False) as identity:
            assert (identity, get_user_id()) == (None, None)
        assert get_user_id() == "alice"


async def test_an_async_authenticator_needs_async_with_only_on_an_event_loop():
    def plain():
        with caller_from({"X-API-Key": "good"}, authenticator=AsyncKeys()):
            return get_user_id()

    async with caller_from({"X-API-Key": "good"}, authenticator=AsyncKeys()):
        assert get_user_id() == "robot"
    assert await asyncio.to_thread(plain) == "robot"
    with pytest.raises(TypeError, match="async with"):
        plain()
    assert get_user_id() is None


async def test_both_forms_wait_for_a_jwks(serve):
    provider = Provider()
    url, headers = serve(provider), bearer(provider.token(sub="carol"))
    with caller_from(headers, authenticator=JWTAuthenticator(jwks_url=url)) as plain:
        async with caller_from(headers, authenticator=JWTAuthenticator(jwks_url=url)) as awaited:
            assert plain.user_id == awaited.user_id == "carol"


async def test_behind_our_edge_the_requests_own_headers_still_name_its_caller(
    instrumented, serve, client
):
    async def view(request):
        seen = []
        for headers in (request.headers, {"subject": "a message"}, auth_headers("bob")):
            async with caller_from(headers, require_auth=False):
                seen.append(get_user_id())
        return JSONResponse(seen)

    url = f"{serve(app_with(view=view))}/view"
    assert (await client.get(url, headers=auth_headers("alice"))).json() == ["alice", None, "bob"]


def test_a_block_inside_another_goes_by_its_own_headers():
    host, bobs = {"host": "a"}, bearer(token_in(auth_headers("bob")))
    with caller_from(host | auth_headers("alice")):
        for headers, user in [(host | bobs, "bob"), (host, None)]:
            with caller_from(headers, require_auth=False):
                assert get_user_id() == user


async def test_it_works_as_a_sync_dependency(instrumented, serve, client):
    def caller(request: fastapi.Request):
        with caller_from({**request.headers, **bearer(token_in(auth_headers("bob")))}):
            yield

    app, failed = fastapi.FastAPI(), []
    app.get("/", dependencies=[fastapi.Depends(caller, scope="function")])(get_user_id)
    app.exception_handler(ValueError)(lambda request, error: failed.append(error))
    assert (await client.get(serve(app), headers=auth_headers("alice"))).json() == "bob"
    assert not failed


@pytest.mark.parametrize(
    "options", [{"is_revoked": lambda who: who.user_id == "alice"}, {"accept_baggage_token": False}]
)
def test_it_takes_the_middlewares_options(options):
    with pytest.raises(AuthRequiredError), caller_from(auth_headers("alice"), **options):
        pass
    with caller_from(bearer(token_in(auth_headers("bob"))), **options) as identity:
        assert identity.user_id == "bob"


MCP_ACCEPT = {"accept": "application/json, text/event-stream"}


@pytest.mark.parametrize("speaks", [{}, MCP_ACCEPT])
@pytest.mark.parametrize("sent", [dict, lambda: in_baggage(BAD_TOKENS["expired"]()), auth_headers])
async def test_refusal_response_is_what_the_middleware_sends(
    serve, client, instrumented, sent, speaks
):
    async def admin(request=None):
        require_identity("write", roles=["team lead"])

    headers = {**sent(), **speaks}
    url = serve(AuthMiddleware(app_with(admin=admin)))
    expected = await client.get(f"{url}/admin", headers=headers)
    with pytest.raises((AuthRequiredError, InsufficientScopeError)) as caught:
        async with caller_from(headers):
            await admin()
    status, our_headers, body = refusal_response(caught.value)
    assert (status, body) == (expected.status_code, expected.content)
    assert our_headers == {name: expected.headers[name] for name in our_headers}
    assert "www-authenticate" in our_headers


def test_an_ordinary_error_has_no_refusal_response():
    assert refusal_response(ValueError()) is None
