"""Providers that differ from the local one, made by changing its discovery document."""

import httpx2
import pytest


def advertise(wire, **changes):
    async def changed(request, forward):
        response = await forward()
        if not request.url.path.endswith("/openid-configuration"):
            return response
        await response.aread()
        return httpx2.Response(200, json=response.json() | changes)

    wire.instead = changed


async def test_the_secret_goes_in_the_body_where_basic_is_not_offered(chat, wire, person):
    advertise(wire, token_endpoint_auth_methods_supported=["client_secret_post"])
    await person.sign_in("alice")
    assert "authorization" not in wire.requests[-1].headers
    assert b"client_secret=" in wire.requests[-1].content
    assert len(chat.logins()) == 1


async def test_a_public_client_sends_its_id_alone(chat, wire, person):
    chat.start(CHAT_OIDC_CLIENT_SECRET="")
    await person.sign_in("alice")
    assert "authorization" not in wire.requests[-1].headers
    assert b"client_id=chat" in wire.requests[-1].content
    assert b"client_secret" not in wire.requests[-1].content


async def test_iss_is_not_required_of_a_provider_that_does_not_promise_it(chat, wire, person):
    advertise(wire, authorization_response_iss_parameter_supported=False)
    await person.http.get((await person.visit_provider("alice")).copy_remove_param("iss"))
    assert len(chat.logins()) == 1


async def test_sign_out_needs_no_revocation_endpoint(chat, wire, person):
    advertise(wire, revocation_endpoint=None)
    await person.sign_in("alice")
    assert (await person.http.post("/auth/logout")).status_code == 204
    assert chat.logins() == []
    assert wire.requests[-1].url.path == "/token"


@pytest.mark.parametrize("url", ["javascript:1", "http://idp.example/auth", None, 1])
async def test_nobody_is_sent_to_an_unsafe_authorization_endpoint(wire, person, url):
    advertise(wire, authorization_endpoint=url)
    assert (await person.http.post("/auth/login")).status_code == 503
