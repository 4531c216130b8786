"""With `resource_metadata`, a refusal starts the sign-in of the SDK's own OAuth client."""

import time
from urllib.parse import parse_qs, urlsplit

import pytest
from mcp.client import auth
from mcp.shared import auth as shared_auth
from starlette.responses import JSONResponse

from otel_identity import AuthMiddleware, JWTAuthenticator, instrument
from tests.integrations.mcp.test_sdk import Events, pytestmark  # noqa: F401
from tests.support import mcp_sdk as sdk
from tests.support import servers
from tests.support.tokens import foreign

if sdk.V2:
    import httpx2 as httpx
else:
    import httpx

KEY = "p" * 32


class Storage:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


def authorization_server():
    """The browser's visit is left out: the code that it would bring back is the scope asked for."""

    async def metadata(request):
        base = str(request.base_url).rstrip("/")
        endpoints = {"authorization": "authorize", "token": "token", "registration": "register"}
        urls = {f"{name}_endpoint": f"{base}/{path}" for name, path in endpoints.items()}
        return JSONResponse({"issuer": base, "code_challenge_methods_supported": ["S256"], **urls})

    async def register(request):
        return JSONResponse({**await request.json(), "client_id": "desktop"}, 201)

    async def token(request):
        scope = (await request.form())["code"].removeprefix("for ")
        signed = foreign(KEY, sub="carol", scope=scope, exp=int(time.time()) + 300)
        return JSONResponse({"access_token": signed, "token_type": "Bearer"})

    routes = {".well-known/oauth-authorization-server": metadata}
    return servers.app_with(register=register, token=token, **routes)


@pytest.mark.parametrize("options", [{}, {"json_response": True}, {"event_store": Events()}])
async def test_it_signs_in_at_a_401_and_asks_for_more_scope_at_a_403(serve, options):
    instrument()
    port, visits = servers.free_port(), []
    resource = {
        "resource": f"http://127.0.0.1:{port}/mcp",
        "authorization_servers": [serve(authorization_server())],
    }
    app = AuthMiddleware(
        sdk.http_app(**options),
        JWTAuthenticator(KEY),
        require_auth=False,
        resource_metadata=resource,
    )
    url = serve(app, port=port)

    async def visit(address):
        visits.append({name: each[0] for name, each in parse_qs(urlsplit(address).query).items()})

    async def come_back():
        code, state = f"for {visits[-1].get('scope', '')}", visits[-1]["state"]
        return (
            shared_auth.AuthorizationCodeResult(code=code, state=state) if sdk.V2 else (code, state)
        )

    about = shared_auth.OAuthClientMetadata(
        redirect_uris=["http://127.0.0.1/back"], token_endpoint_auth_method="none"
    )
    provider = auth.OAuthClientProvider(f"{url}/mcp", about, Storage(), visit, come_back)
    async with (
        httpx.AsyncClient(auth=provider, timeout=60) as http,
        sdk.connected(sdk.over_http(url, http_client=http)) as session,
    ):
        assert (await sdk.call(session), len(visits)) == ("None", 0)
        assert (await sdk.call(session, "needs"), len(visits)) == ("carol", 1)
        assert await sdk.call(session, "needs", scope="admin") == "carol"
        assert [each.get("scope") for each in visits] == [None, "admin"]
