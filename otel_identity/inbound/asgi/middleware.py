"""The ASGI middleware."""

import sys
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from otel_identity.errors import RefusalError
from otel_identity.inbound import apps, cors
from otel_identity.inbound.agent_card import Declaration
from otel_identity.inbound.asgi import agent_card, edge, scope_user
from otel_identity.inbound.asgi.denial import deny, run_or_deny
from otel_identity.inbound.asgi.mcp_challenge import Challenging
from otel_identity.inbound.asgi.protocol import (
    REQUEST_TYPES,
    App,
    Message,
    Receive,
    Scope,
    Send,
    route_paths,
    send_json,
)
from otel_identity.inbound.asgi.server_span import ServerSpan
from otel_identity.inbound.gate import EXEMPT_PATHS, PUBLIC_HEADERS, Gate
from otel_identity.inbound.policy import checked_policy
from otel_identity.session.work import current_hold, holding
from otel_identity.telemetry.shutdown import flushing
from otel_identity.tokens.authenticator import Authenticator, bearer_schemes
from otel_identity.tokens.revocation import RevocationCheck
from otel_identity.wire.headers import as_raw, is_mcp


class AuthMiddleware(apps.OurMiddleware):
    """Binds each HTTP and WebSocket request's caller, and refuses those who have none.

    Wrap the application with it, or pass it to `add_middleware`. docs/api.md lists the options.
    """

    def __init__(
        self,
        app: App,
        authenticator: Authenticator | None = None,
        *,
        require_auth: bool | None = True,
        exempt_paths: Iterable[str] | None = EXEMPT_PATHS,
        exempt_prefixes: Iterable[str] | None = (),
        accept_baggage_token: bool | None = None,
        is_revoked: RevocationCheck | None = None,
        resource_metadata: Mapping[str, Any] | None = None,
        publish_jwks: bool | None = None,
        also_exempt: Iterable[str] | None = (),
        callers: Iterable[str] | None = None,
    ) -> None:
        apps.require_asgi(app)
        self.app = app
        self._policy = checked_policy(authenticator, accept_baggage_token, is_revoked, callers)
        self._gate = Gate(
            require_auth=require_auth,
            exempt_paths=exempt_paths,
            also_exempt=also_exempt,
            exempt_prefixes=exempt_prefixes,
            resource_metadata=resource_metadata,
            publish_jwks=publish_jwks,
        )
        self._declaration = Declaration(self._schemes, self._gate.require_auth)
        self._application = next((a for a in apps.layers(app) if hasattr(a, "root_path")), None)
        django = getattr(sys.modules.get("django.core.handlers.asgi"), "ASGIHandler", ())
        self._is_django = any(isinstance(each, django) for each in apps.layers(app))
        self._traced = ServerSpan(self._admit)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] not in REQUEST_TYPES:
            await self.app(scope, receive, flushing(send))
            return
        request = edge.continues(scope, self)
        if request is None:
            await edge.enter(self, self._traced, scope, receive, send, self._policy)
            return
        request.reread(scope)
        # Only credentials count here, whomever a middleware further out has bound.
        hold = request.serve(await request.caller.judge(self._policy))
        if hold is current_hold():
            await self._traced(scope, receive, send)
            return
        with holding(hold):
            await self._traced(scope, receive, send)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, gate = edge.Inbound.of(scope), self._gate
        paths = route_paths(scope, self._root_path())
        assert request is not None  # noqa: S101 - __call__ made it
        request.pass_gate(gate)
        request.follow()
        scope_user.publish(scope, request.binding.identity)
        refusal = request.caller.refusal(require_auth=gate.require_auth)
        if scope.get("method") in ("GET", "HEAD") and (
            document := gate.document_at(paths[0], scope["path"])
        ):
            await send_json(scope, send, 200, document, as_raw(PUBLIC_HEADERS))
        elif refusal and not all(map(gate.is_exempt, paths)):
            await self._turn_away(request, scope, send, refusal)
        else:
            if gate.metadata_url and scope.get("method") == "POST" and is_mcp(scope["headers"]):
                bad_token = request.caller.has_bad_token
                send = Challenging(scope, send, gate.metadata_url, bad_token=bad_token)
            adapter = agent_card.adapter_for(scope)
            app = partial(adapter, self.app, self._declaration) if adapter else self.app
            await run_or_deny(app, scope, receive, send)

    def _root_path(self) -> str:
        """FastAPI's or Django's own replaces the server's, but only once the request is inside."""
        if self._is_django:
            return str(sys.modules["django.conf"].settings.FORCE_SCRIPT_NAME or "")
        found = getattr(self._application, "root_path", "")
        return found if isinstance(found, str) else ""

    async def _turn_away(
        self, request: edge.Inbound, scope: Scope, send: Send, refusal: RefusalError
    ) -> None:
        from_a_page = scope["type"] == "http" and "origin" in request.caller.by_name
        said = await cors.ask_asgi(self.app, scope) if from_a_page else cors.NOTHING
        if said.preflight_status is not None:
            await send_json(scope, send, said.preflight_status, {}, as_raw(said.headers))
            return

        async def labelled(message: Message) -> None:
            if "headers" in message:
                message["headers"] += as_raw(said.headers)
            await send(message)

        request.caller.report(required=True)
        await deny(scope, labelled, refusal)

    def _schemes(self) -> Mapping[str, Any]:
        authenticator = self._policy.authenticator
        return authenticator.security_schemes() if authenticator else bearer_schemes()
