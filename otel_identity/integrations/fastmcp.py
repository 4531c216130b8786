"""FastMCP: turn strangers away, and keep the user through background tasks."""

from collections.abc import Iterable
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any

from otel_identity.integrations._extras import needs_extra

with needs_extra("fastmcp", since="2.14"):
    from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext

from opentelemetry import trace

from otel_identity import settings
from otel_identity.errors import AuthRequiredError, CallerNotAllowedError, ConfigurationError
from otel_identity.inbound.policy import checked_policy
from otel_identity.integrations import _fastmcp_tasks
from otel_identity.mcp import messages, serving
from otel_identity.session.tagging import tag
from otel_identity.session.users import get_identity
from otel_identity.tokens.authenticator import bearer_token
from otel_identity.tokens.claim_mapping import ClaimMapping
from otel_identity.wire import peer
from otel_identity.wrapping import rows

__all__ = ["AuthSessionMiddleware"]

# A shared client connects before it has a user, and PydanticAI lists tools outside its call hook.
_OPEN_METHODS = frozenset(
    {"initialize", "server/discover", "ping", "logging/setLevel", "tools/list"}
)
_PLAIN = ClaimMapping()
# The message that an AuthSessionMiddleware further out has seen, and its arrival.
_seen: ContextVar[tuple[object, object]] = ContextVar("otel_identity_fastmcp", default=(None, None))


class AuthSessionMiddleware(Middleware, serving.Options):
    """Binds each MCP message's caller, over HTTP and stdio. Add it before any other middleware.

    With `require_auth`, nobody gets further than the handshake and the list of tools.
    `claim_mapping` reads the token that FastMCP's own `auth=` has verified. `callers` are the
    only services that may call.
    """

    def __init__(
        self,
        *,
        require_auth: bool | None = True,
        claim_mapping: ClaimMapping | None = None,
        callers: Iterable[str] | None = None,
    ) -> None:
        self._policy = checked_policy(callers=callers)
        self._require_auth = require_auth is None or require_auth
        self._claim_mapping = claim_mapping or _PLAIN
        skip = settings.current().skip
        for row in ("mcp-server", "fastmcp-tasks"):
            if row not in skip:
                rows.apply(row)
        serving.Options._tasks_run_at_once = not (
            "fastmcp-tasks" in skip or _fastmcp_tasks.has_snapshots()
        )

    async def on_message(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]
    ) -> Any:
        message = context.fastmcp_context.request_context if context.fastmcp_context else None
        arrival, (seen, seen_arrival) = serving.current.get(), _seen.get()
        with ExitStack() as stack:
            # Otherwise it is the application's own call, or a mounted server's turn.
            if message is not None and message is not seen:
                if arrival is None or arrival is seen_arrival:
                    arrival = await self._judge_alone(message, context.message)
                    stack.enter_context(serving.handling(arrival))
                _hide_bearer(arrival)
                stack.callback(_seen.reset, _seen.set((message, arrival)))
                stack.enter_context(serving.refusing())
                stack.enter_context(peer.no_trust())
            if arrival and arrival.mapping and self._claim_mapping not in (arrival.mapping, _PLAIN):
                raise ConfigurationError(
                    "Give claim_mapping to the AuthSessionMiddleware of the server that has auth=, "
                    "not only to one that it mounts."
                )
            if context.type != "notification":
                self._admit(is_open=context.method in _OPEN_METHODS)
            return await call_next(context)

    def _admit(self, *, is_open: bool = False) -> None:
        identity = get_identity()
        if identity is not None and not self._policy.allows(identity):
            raise CallerNotAllowedError
        if self._require_auth and identity is None and not is_open:
            if arrival := serving.current.get():
                arrival.caller.report(required=True)
            raise AuthRequiredError

    async def _judge_alone(self, message: Any, params: Any) -> serving.Arrival:
        """Where the `mcp-server` row is skipped, or `uninstrument()` has taken it off."""
        arrival = await serving.judge(message.request, _as_dict(message.meta), self)
        params = getattr(params, "params", params)
        serving.forget_token(messages.meta_of(params) or _as_dict(getattr(params, "meta", None)))
        tag(trace.get_current_span(), arrival.binding)  # FastMCP has started its span already.
        return arrival


def _as_dict(meta: Any) -> dict[str, Any]:
    """On `mcp` 1.x it is a model."""
    return meta if isinstance(meta, dict) else getattr(meta, "model_extra", None) or {}


def _hide_bearer(arrival: serving.Arrival) -> None:
    """Proxies and `from_openapi` would send it on to any host."""
    if arrival.request is not None and bearer_token(arrival.caller.by_name):
        visible = arrival.request.headers._list
        visible[:] = [item for item in visible if item[0].lower() != b"authorization"]
