"""The WSGI middleware."""

from collections.abc import Iterable, Mapping
from typing import Any

from otel_identity.errors import RefusalError
from otel_identity.inbound import apps, cors
from otel_identity.inbound.gate import EXEMPT_PATHS, PUBLIC_HEADERS, Gate
from otel_identity.inbound.policy import checked_policy
from otel_identity.inbound.wsgi import edge, protocol
from otel_identity.inbound.wsgi.protocol import App, Body, Environ, StartResponse
from otel_identity.inbound.wsgi.server_span import ServerSpan
from otel_identity.session.work import put
from otel_identity.tokens import waiting
from otel_identity.tokens.authenticator import Authenticator
from otel_identity.tokens.revocation import RevocationCheck


class WSGIAuthMiddleware(apps.OurMiddleware):
    """`AuthMiddleware`, for Flask, Django and any other WSGI application."""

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
        apps.require_wsgi(app)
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
        self._span = ServerSpan(self._admit)

    def __call__(self, environ: Environ, start_response: StartResponse) -> Body:
        request = edge.continues(environ, self)
        if request is None:
            return edge.enter(self, self._traced, environ, start_response, self._policy)
        edge.reread(request, environ)
        # Only credentials count here, whomever a middleware further out has bound.
        put(request.serve(waiting.run_blocking(request.caller.judge(self._policy))))
        return self._traced(environ, start_response)

    def _traced(self, environ: Environ, start_response: StartResponse) -> Body:
        return self._span.run(environ[edge.ENVIRON_KEY], environ, start_response)

    def _admit(self, environ: Environ, start_response: StartResponse) -> Body:
        request, gate = environ[edge.ENVIRON_KEY], self._gate
        path, whole_path = protocol.paths(environ)
        request.pass_gate(gate)
        request.follow()
        if environ.get("REQUEST_METHOD") in ("GET", "HEAD") and (
            document := gate.document_at(path, whole_path)
        ):
            return protocol.send_json(environ, start_response, 200, document, PUBLIC_HEADERS)
        refusal = request.caller.refusal(require_auth=gate.require_auth)
        if refusal and not gate.is_exempt(path):
            return self._turn_away(environ, start_response, refusal)
        return edge.run_or_deny(self.app, environ, start_response)

    def _turn_away(
        self, environ: Environ, start_response: StartResponse, refusal: RefusalError
    ) -> Body:
        request = environ[edge.ENVIRON_KEY]
        said = cors.ask_wsgi(self.app, environ) if "HTTP_ORIGIN" in environ else cors.NOTHING
        if said.preflight_status is not None:
            return protocol.send_json(
                environ, start_response, said.preflight_status, {}, said.headers
            )
        request.caller.report(required=True)
        return edge.deny(
            environ,
            lambda status, headers: start_response(status, [*headers, *said.headers]),
            refusal,
        )
