"""Talk to the OpenID Connect provider, through Authlib. Nothing here stores anything."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

import httpx2
from authlib.integrations.httpx_client import AsyncOAuth2Client, OAuthError
from joserfc.errors import JoseError

from examples.chat.id_token import verified_claims
from examples.chat.records import Attempt, Login, Tokens
from examples.chat.settings import ProviderSettings, is_private_channel

TIMEOUT = 15
_ASSUMED_LIFETIME = 3600
# These say nothing about the user. A wrong client secret must not sign everybody out.
_NOT_A_VERDICT = ("temporarily_unavailable", "server_error", "invalid_client")
_ENDPOINTS = ("authorization_endpoint", "token_endpoint", "jwks_uri")


class ProviderError(Exception):
    """Its text is safe to log: it never repeats what the provider sent, but for an error code."""


class RefusedError(ProviderError):
    """The provider said no, or its word did not pass our checks."""


class UnavailableError(ProviderError):
    """The provider gave no usable answer. It may later."""


class Provider:
    def __init__(self, settings: ProviderSettings, redirect_uri: str) -> None:
        self.issuer = settings.issuer
        self._settings = settings
        self._redirect_uri = redirect_uri
        self._metadata: dict[str, Any] = {}

    async def authorization_url(self, state: str, attempt: Attempt) -> str:
        async with self._client() as client:
            url, _ = client.create_authorization_url(
                self._metadata["authorization_endpoint"],
                state=state,
                nonce=attempt.nonce,
                code_verifier=attempt.code_verifier,
                scope=self._settings.scope,
                prompt=self._settings.prompt,
            )
            return str(url)

    async def redeem(self, callback: Mapping[str, str], attempt: Attempt) -> Login:
        """Turn the callback's parameters into a login. The caller has matched their `state`."""
        if "error" in callback or not callback.get("code"):
            raise RefusedError(_error_code(callback.get("error")))
        async with self._client() as client:
            # RFC 9207: a code that another provider issued must not be sent to this one.
            promised = self._metadata.get("authorization_response_iss_parameter_supported")
            if callback.get("iss", None if promised else self.issuer) != self.issuer:
                raise RefusedError("the callback does not name our issuer")
            jwks = await _get_json(client, self._metadata["jwks_uri"])
            answer = await client.fetch_token(
                self._metadata["token_endpoint"],
                grant_type="authorization_code",
                code=callback["code"],
                code_verifier=attempt.code_verifier,
            )
            claims = verified_claims(answer, jwks, attempt.nonce, self._settings)
            return self._login(claims, _tokens(answer, self._settings.scope))

    async def refresh(self, old: Tokens) -> Tokens:
        async with self._client() as client:
            # Authlib keeps the old refresh token if the provider sends no new one.
            answer = await client.refresh_token(self._metadata["token_endpoint"], old.refresh_token)
            return _tokens(answer, old.scope)

    async def revoke(self, tokens: Tokens) -> None:
        """Does nothing at a provider that has no revocation endpoint."""
        async with self._client() as client:
            url = self._metadata.get("revocation_endpoint")
            if not is_private_channel(url):
                return
            # RFC 7009: revoking a refresh token takes its access tokens along.
            kind = "refresh_token" if tokens.refresh_token else "access_token"
            token = tokens.refresh_token or tokens.access_token
            (await client.revoke_token(url, token, kind)).raise_for_status()

    def _login(self, claims: Mapping[str, Any], tokens: Tokens) -> Login:
        user_id = claims.get(self._settings.user_claim, "")
        name = claims.get("name") or claims.get("preferred_username") or user_id
        login = Login(self.issuer, user_id, str(name), tokens)
        try:
            login.identity("")
        except ValueError as error:
            raise RefusedError(f"the ID token gives no usable identity: {error}") from None
        return login

    @asynccontextmanager
    async def _client(self) -> AsyncIterator[AsyncOAuth2Client]:
        """A client for one job, as Authlib's keeps the last token that it saw.

        Whatever goes wrong in the block comes out as a ProviderError.
        """
        try:
            async with (
                asyncio.timeout(TIMEOUT),
                AsyncOAuth2Client(
                    self._settings.client_id,
                    self._settings.client_secret,
                    redirect_uri=self._redirect_uri,
                    code_challenge_method="S256",
                    timeout=TIMEOUT,
                    event_hooks={"response": [_raise_if_overloaded]},
                ) as client,
            ):
                # Not at start-up: people can chat while the provider is down.
                self._metadata = self._metadata or await self._discover(client)
                client.token_endpoint_auth_method = self._auth_method()
                client.revocation_endpoint_auth_method = self._auth_method()
                yield client
        except OAuthError as error:
            kind = UnavailableError if error.error in _NOT_A_VERDICT else RefusedError
            raise kind(_error_code(error.error)) from None
        except JoseError as error:
            raise RefusedError(f"the ID token failed a check: {type(error).__name__}") from None
        except httpx2.HTTPStatusError as error:
            raise UnavailableError(f"HTTP {error.response.status_code}") from None
        except (httpx2.HTTPError, TimeoutError) as error:
            raise UnavailableError(type(error).__name__) from None
        except (KeyError, TypeError, ValueError) as error:
            raise UnavailableError(f"a malformed answer: {type(error).__name__}") from None

    async def _discover(self, client: AsyncOAuth2Client) -> dict[str, Any]:
        url = f"{self.issuer.rstrip('/')}/.well-known/openid-configuration"
        metadata: dict[str, Any] = await _get_json(client, url)
        if metadata["issuer"] != self.issuer:
            raise UnavailableError(f"CHAT_OIDC_ISSUER must be exactly the `issuer` in {url}")
        if not all(is_private_channel(metadata[name]) for name in _ENDPOINTS):
            raise UnavailableError(f"{url} names an endpoint without https")
        return metadata

    def _auth_method(self) -> str:
        if not self._settings.client_secret:
            return "none"
        basic = "client_secret_basic"
        offered = self._metadata.get("token_endpoint_auth_methods_supported", [basic])
        return basic if basic in offered else "client_secret_post"


async def _get_json(client: AsyncOAuth2Client, url: str) -> Any:
    response = await client.request("GET", url, withhold_token=True)
    return response.raise_for_status().json()


async def _raise_if_overloaded(response: httpx2.Response) -> None:
    """A rate limit can come with an `error` in its body, which would read as a refusal."""
    if response.status_code in (408, 429):
        response.raise_for_status()


def _tokens(answer: Mapping[str, Any], asked_scope: str) -> Tokens:
    # RFC 6749 lets an answer leave out the scope when it is the one that was asked for.
    access_token, scope = answer["access_token"], answer.get("scope", asked_scope)
    if not (isinstance(access_token, str) and isinstance(scope, str)):
        raise TypeError("access_token and scope must be strings")
    expires_at = time.time() + float(answer.get("expires_in", _ASSUMED_LIFETIME))
    return Tokens(access_token, answer.get("refresh_token"), scope, expires_at)


def _error_code(value: object) -> str:
    return value if isinstance(value, str) and re.fullmatch("[a-z_]{1,40}", value) else "no code"
