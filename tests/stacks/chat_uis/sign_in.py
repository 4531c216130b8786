"""An OpenID Connect provider that signs in whoever the `user` parameter names."""

import time
from urllib.parse import parse_qsl, urlencode
from uuid import uuid4

from starlette.applications import Starlette
from starlette.responses import JSONResponse, RedirectResponse
from starlette.routing import Route

from tests.support.provider import Provider


def openid_provider():
    keys, grants = Provider(), {}

    async def metadata(request):
        issuer = str(request.base_url)
        paths = {
            "authorization_endpoint": "authorize",
            "token_endpoint": "token",
            "jwks_uri": "keys",
        }
        urls = {name: issuer + path for name, path in paths.items()}
        algorithms = {"id_token_signing_alg_values_supported": [keys.algorithm]}
        return JSONResponse({"issuer": issuer, **urls, **algorithms})

    async def authorize(request):
        code = uuid4().hex
        asked = grants[code] = request.query_params
        query = urlencode({"code": code, "state": asked["state"]})
        return RedirectResponse(f"{asked['redirect_uri']}?{query}")

    async def token(request):
        asked = grants.pop(dict(parse_qsl((await request.body()).decode()))["code"])
        id_token = keys.token(
            sub=asked["user"],
            iss=str(request.base_url),
            aud=asked["client_id"],
            nonce=asked["nonce"],
            iat=int(time.time()),
            session_id=None,
        )
        return JSONResponse(
            {"access_token": "unused", "token_type": "Bearer", "id_token": id_token}
        )

    return Starlette(
        routes=[
            Route("/.well-known/openid-configuration", metadata),
            Route("/authorize", authorize),
            Route("/token", token, methods=["POST"]),
            Route("/keys", keys),
        ]
    )
