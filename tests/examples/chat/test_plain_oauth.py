"""A provider with no discovery and no ID token."""

import base64
import hashlib
import secrets
import time
from urllib.parse import parse_qsl, unquote_plus, urlencode

import pytest
from starlette.responses import JSONResponse, RedirectResponse

from tests.examples.chat.providers import SECRET
from tests.examples.chat.rig import CONTACTS, NOTE, contacts_of
from tests.support import servers


class PlainProvider:
    """It has numbers for user ids and commas between scopes, and its tokens name no lifetime."""

    def __init__(self):
        self.user, self.status = {"id": 583231, "login": "alice"}, 200
        self.answer = {"access_token": secrets.token_hex(), "scope": "read:user,notes:write"}
        self.asked, self.app = (
            {},
            servers.app_with(authorize=self.authorize, token=self.token, user=self.user_info),
        )

    async def authorize(self, request):
        self.asked = {**request.query_params, "code": secrets.token_hex()}
        back = urlencode({name: self.asked[name] for name in ("code", "state")})
        return RedirectResponse(f"{self.asked['redirect_uri']}?{back}")

    async def token(self, request):
        form = dict(parse_qsl((await request.body()).decode()))
        if basic := request.headers.get("authorization"):
            pair = base64.b64decode(basic.split()[1]).decode().split(":", 1)
            form["client_id"], form["client_secret"] = map(unquote_plus, pair)
        self.used_basic = bool(basic)
        if (form["client_id"], form["client_secret"]) != ("the:chat", SECRET + "é"):
            return JSONResponse({"error": "invalid_client"}, 401)
        proof = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest())
        if (form["code"], proof.decode()[:-1]) != (
            self.asked["code"],
            self.asked["code_challenge"],
        ):
            return JSONResponse({"error": "invalid_grant"}, 400)
        return JSONResponse({"token_type": "bearer", **self.answer})

    async def user_info(self, request):
        if request.headers.get("authorization") != f"Bearer {self.answer['access_token']}":
            return JSONResponse({}, 401)
        return JSONResponse(self.user, self.status)


@pytest.fixture
def plain(chat, serve):
    provider = PlainProvider()
    url = serve(provider.app)
    chat.env |= {
        "CHAT_OIDC_ISSUER": "",
        "CHAT_OAUTH_AUTHORIZE_URL": f"{url}/authorize",
        "CHAT_OAUTH_TOKEN_URL": f"{url}/token",
        "CHAT_OAUTH_USERINFO_URL": f"{url}/user",
        "CHAT_OIDC_CLIENT_ID": "the:chat",
        "CHAT_OIDC_CLIENT_SECRET": SECRET + "é",
        "CHAT_OIDC_SCOPE": "read:user notes:write",
        "CHAT_OIDC_USER_CLAIM": "id",
    }
    chat.start()
    return provider


async def sign_in(person):
    url = (await person.http.post("/auth/login")).json()["url"]
    return (await person.http.get(url, follow_redirects=True)).url.fragment


async def test_the_user_info_names_the_user(chat, plain, person, logs, spans):
    assert await sign_in(person) == "sign-in=done"
    chat.start()
    reply = (await person.say(NOTE)).json()
    assert [hop["user_id"] for hop in reply["hops"]] == ["583231"] * 5
    assert reply["session"]["user"] == {"id": "583231", "name": "alice"}
    assert plain.used_basic
    assert "nonce" not in plain.asked
    recorded = str([person.received, logs.text, [each.to_json() for each in spans()]])
    assert plain.answer["access_token"] not in recorded


async def test_the_secret_can_go_in_the_body(chat, plain, person):
    chat.start(CHAT_OIDC_AUTH_METHOD="client_secret_post", CHAT_OIDC_SCOPE="")
    assert await sign_in(person) == "sign-in=done"
    assert not plain.used_basic
    assert "scope" not in plain.asked


async def test_user_info_that_names_nobody_signs_nobody_in(chat, plain, person, logs):
    for plain.user in ({}, {"id": None}, {"id": True}, {"id": ""}, {"id": [1]}, [], "id", None):
        assert await sign_in(person) == "sign-in=failed"
    plain.user, plain.status = {"id": 1}, 403
    assert await sign_in(person) == "sign-in=failed"
    assert chat.logins() == []
    assert "CHAT_OIDC_USER_CLAIM=id" in logs.text


async def test_null_in_the_token_answer_is_as_good_as_left_out(chat, plain, person):
    plain.answer |= dict.fromkeys(("scope", "expires_in", "refresh_token"))
    assert await sign_in(person) == "sign-in=done"
    (login,) = chat.logins()
    assert login["scope"] == "read:user notes:write"
    assert login["expires_at"] > time.time() + 3000


async def test_a_token_that_fits_in_no_header_is_not_recorded(plain, person, logs, spans):
    token = secrets.token_hex()
    plain.answer["access_token"] = f"{token}\n"
    assert await sign_in(person) == "sign-in=failed"
    assert token not in logs.text + str([each.to_json() for each in spans()])


async def test_another_providers_users_are_not_this_ones(chat, plain, person):
    await sign_in(person)
    chat.start(CHAT_OAUTH_USERINFO_URL=chat.env["CHAT_OAUTH_USERINFO_URL"] + "s")
    assert (await person.session())["user"] is None


async def test_a_real_provider_by_its_urls_alone_refreshes_and_revokes(chat, wire, person):
    url = chat.env["CHAT_OIDC_ISSUER"]
    chat.start(
        CHAT_OIDC_ISSUER="",
        CHAT_OAUTH_AUTHORIZE_URL=f"{url}/auth",
        CHAT_OAUTH_TOKEN_URL=f"{url}/token",
        CHAT_OAUTH_USERINFO_URL=f"{url}/me",
        CHAT_OAUTH_REVOKE_URL=f"{url}/token/revocation",
    )
    await person.sign_in("alice")
    chat.expire_tokens_in(-1)
    assert (await person.say(CONTACTS)).json()["answer"] == contacts_of("alice")
    (login,) = chat.logins()
    await person.http.post("/auth/logout")
    paths = [each.url.path for each in wire.requests]
    assert paths == ["/auth", "/token", "/me", "/token", "/token/revocation"]
    assert not await chat.provider_accepts(login["refresh_token"])
