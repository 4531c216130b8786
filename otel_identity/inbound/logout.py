"""The endpoint that an identity provider calls when a user signs out."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from urllib.parse import parse_qs

from otel_identity import limits, notices
from otel_identity.auditing import entries
from otel_identity.errors import Reason, TokenError
from otel_identity.identity import Identity
from otel_identity.inbound.asgi.protocol import Receive, Scope, Send, read_body, send_json
from otel_identity.session.binding import Binding
from otel_identity.tokens import loops, waiting
from otel_identity.tokens.jwt_authenticator import JWTAuthenticator
from otel_identity.tokens.logout_tokens import LogoutTokens

_HEADERS = [(b"cache-control", b"no-store"), (b"allow", b"POST")]


def backchannel_logout(
    authenticator: JWTAuthenticator,
    on_logout: Callable[..., Any],
    *,
    audience: str | Iterable[str] | None = None,
) -> "LogoutApp":
    """An ASGI application for OpenID Connect back-channel logout.

    For each valid logout token it calls `on_logout(user_id=, session_id=)`, which may be async.
    Either id may be None. `audience` is the sign-in client's id, and defaults to the
    authenticator's audience.
    """
    return LogoutApp(LogoutTokens(authenticator, audience), on_logout)


class LogoutApp:
    """The logout endpoint. It is a class because routers treat a plain function as a view."""

    def __init__(self, tokens: LogoutTokens, on_logout: Callable[..., Any]) -> None:
        self._tokens, self._on_logout = tokens, on_logout

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        if scope["method"] != "POST":
            await send_json(scope, send, 405, {"error": "invalid_request"}, _HEADERS)
            return
        error = await self._sign_out(await read_body(receive, limits.PROVIDER_TOKEN_BYTES))
        # The specification requires 400 for every failure, including a server error.
        status, body = (400, {"error": error}) if error else (200, {})
        await send_json(scope, send, status, body, _HEADERS)

    async def _sign_out(self, body: bytes | None) -> str | None:
        try:
            logout = await waiting.settle_sync(partial(self._tokens.read, _token_in(body)))
        except TokenError as error:
            notices.warn(f"logout {error.reason}", "A logout token was refused (%s).", error)
            return "invalid_request"
        if logout is not None:
            ids = {"user_id": logout.user_id, "session_id": logout.session_id}
            try:
                with entries.begin("backchannel_logout", logout.session_id) as entry:
                    entry.observe(Binding(Identity(logout.user_id)) if logout.user_id else None)
                    await loops.call(partial(self._on_logout, **ids))
            except Exception:
                notices.logger.exception("on_logout failed, so this sign-out has had no effect.")
                return "logout_failed"
            self._tokens.mark_handled(logout)
        return None


def _token_in(body: bytes | None) -> str:
    found = parse_qs((body or b"").decode("latin-1")).get("logout_token", [])
    if len(found) != 1:
        raise TokenError(Reason.MALFORMED, "the form must have one logout_token, and be short")
    return found[0]
