"""The ASGI middleware."""

from collections.abc import Iterable, Mapping
from typing import Any

from otel_identity.errors import AuthRequiredError, ConfigurationError
from otel_identity.propagation import inbound, well_known
from otel_identity.propagation.asgi import REQUEST_TYPES, App, Receive, Scope, Send, route_path
from otel_identity.propagation.credentials import DEFAULT_POLICY, Policy
from otel_identity.propagation.refusing import refuse, run_and_refuse
from otel_identity.propagation.server_span import ServerSpan
from otel_identity.session import bound, current_binding, rebound, tag_span
from otel_identity.telemetry.shutdown import flushing
from otel_identity.tokens.authenticator import Authenticator, bearer_schemes
from otel_identity.tokens.revocation import RevocationCheck

_EXEMPT_PATHS = ("/health", "/metrics", *well_known.AGENT_CARD_PATHS)


class AuthMiddleware:
    """Binds each HTTP and WebSocket request's caller, and refuses those who have none.

    Wrap the application with it, or pass it to `add_middleware`. docs/api.md lists the options.
    """

    def __init__(
        self,
        app: App,
        authenticator: Authenticator | None = None,
        *,
        require_auth: bool = True,
        exempt_paths: Iterable[str] = _EXEMPT_PATHS,
        exempt_prefixes: Iterable[str] = (),
        accept_baggage_token: bool | None = None,
        is_revoked: RevocationCheck | None = None,
        resource_metadata: Mapping[str, Any] | None = None,
        publish_jwks: bool | None = None,
    ) -> None:
        self.app = app
        self._policy = Policy(
            authenticator, accept_baggage_token, (is_revoked,) if is_revoked else ()
        )
        self._policy.check_settings()
        self._require_auth = require_auth
        self._exempt_paths = frozenset(_paths("exempt_paths", exempt_paths))
        prefixes = _paths("exempt_prefixes", exempt_prefixes)
        self._exempt_prefixes = tuple(f"{prefix.rstrip('/')}/" for prefix in prefixes)
        self._documents = well_known.Documents(resource_metadata, publish_jwks=publish_jwks)
        self._traced = ServerSpan(self._admit)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] not in REQUEST_TYPES:
            await self.app(scope, receive, flushing(send))
            return
        request = inbound.continues(scope, self)
        if request is None:
            await inbound.enter(self, self._traced, scope, receive, send, self._policy)
            return
        await request.judge(scope, self._policy)
        if current_binding() is not request.binding:
            tag_span(request.binding)
        with bound(request.binding):
            await self._traced(scope, receive, send)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = inbound.Inbound.of(scope)
        assert request is not None  # noqa: S101 - __call__ made it
        request.guarded = True
        if await self._documents.answer(scope, send):
            return
        request.metadata_url = self._documents.metadata_url or request.metadata_url
        path = route_path(scope)
        if self._require_auth and request.binding.identity is None and not self._is_exempt(path):
            request.required = True
            await refuse(scope, send, AuthRequiredError())
            return
        app = self._card if path in well_known.AGENT_CARD_PATHS else self.app
        # Another propagator than ours may have made the span's context, without the binding.
        with rebound(request.binding):
            await run_and_refuse(app, scope, receive, send)

    async def _card(self, scope: Scope, receive: Receive, send: Send) -> None:
        authenticator = self._policy.authenticator
        schemes = authenticator.security_schemes() if authenticator else bearer_schemes()
        if schemes and scope.get("method") == "GET":
            await well_known.declare_schemes(
                self.app, scope, receive, send, schemes, self._require_auth
            )
        else:
            await self.app(scope, receive, send)

    def _is_exempt(self, path: str) -> bool:
        if path in self._exempt_paths:
            return True
        # Something behind us may resolve `/static/../admin`.
        return f"{path}/".startswith(self._exempt_prefixes) and ".." not in path


def policy_inside(app: object) -> Policy:
    """The policy of an AuthMiddleware in `app`'s stack, so that outer layers judge as it will."""
    for _ in range(64):
        if app is None:
            break
        if isinstance(app, AuthMiddleware):
            return app._policy
        app = getattr(app, "middleware_stack", None) or getattr(app, "app", None)
    return DEFAULT_POLICY


def _paths(name: str, paths: Iterable[str]) -> list[str]:
    listed = [paths] if isinstance(paths, str) else list(paths)
    if not all(path.startswith("/") for path in listed):
        raise ConfigurationError(f"Each entry of {name} must start with a slash.")
    return listed
