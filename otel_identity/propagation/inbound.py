"""The edge of a request. Whichever of our layers meets the request first runs this, once."""

from opentelemetry import context
from opentelemetry.context import Context

from otel_identity.binding import Binding, OpenRequest
from otel_identity.errors import Reason
from otel_identity.propagation import replies
from otel_identity.propagation.asgi import RESPONSE_STARTS, App, Message, Receive, Scope, Send
from otel_identity.propagation.credentials import Credentials, Policy
from otel_identity.propagation.headers import SESSION_HEADER, SESSION_ID, RawHeaders
from otel_identity.session import bound, current_binding, rebound
from otel_identity.telemetry import logs, verdicts

_SCOPE_KEY = "otel_identity"
_EMPTY = Context()


class Inbound:
    """What our layers know about one request. It lives in the ASGI scope."""

    def __init__(self, scope: Scope) -> None:
        self.credentials = Credentials()
        self.policy: Policy | None = None
        self.binding = Binding.missing()
        self.metadata_url: str | None = None
        self.active = False
        self.guarded = False  # an AuthMiddleware has seen it
        self.required = False  # ... and wants a user
        self.traced = False  # it has its server span
        self.headers_at: dict[int, RawHeaders] = {}  # as each layer saw them
        self._reported = False
        scope[_SCOPE_KEY] = self

    @staticmethod
    def of(scope: Scope) -> "Inbound | None":
        return scope.get(_SCOPE_KEY)

    async def judge(self, scope: Scope, policy: Policy) -> None:
        """Identify the caller, unless that was done with the same headers and policy."""
        policy = policy.inside(self.policy)
        headers = list(scope.get("headers", ()))
        if headers != self.credentials.headers:
            # From here on, nothing that records, stores or forwards headers can see the token.
            scope["headers"] = self.credentials.read(headers)
        elif policy == self.policy:
            return
        self.policy = policy
        binding = await self.credentials.judge(policy)
        self.binding.request, self.binding = None, binding
        host = self.credentials.by_name.get("host")
        binding.request = OpenRequest(scope["headers"], host, self.credentials.other_baggage)

    def report(self) -> None:
        """Count and log the last verdict, once."""
        self.binding.request = None
        reason = self.binding.reason
        # Without AuthMiddleware, a Bearer token that is not ours is the application's business.
        expected = self.guarded or self.credentials.has_token
        if not self._reported and (
            reason is None or self.required or (expected and reason is not Reason.MISSING)
        ):
            self._reported = True
            verdicts.record(self.binding)


def active(scope: Scope) -> Inbound | None:
    request = Inbound.of(scope)
    return request if request is not None and request.active else None


def continues(scope: Scope, layer: object) -> Inbound | None:
    """The request that `layer` is in the middle of, or None if this is a new one."""
    request = active(scope)
    if request is None:
        return None
    # A batch endpoint calls its own application again, with a copy of its scope and other headers.
    headers = list(scope.get("headers", ()))
    return request if request.headers_at.setdefault(id(layer), headers) == headers else None


async def enter(
    layer: object, app: App, scope: Scope, receive: Receive, send: Send, policy: Policy
) -> None:
    """Run `app` as this request's caller, and as nothing that came before it."""
    request = Inbound.of(scope)
    if request is None:
        request = Inbound(scope)
    elif request.active:
        policy, scope = policy.inside(request.policy), dict(scope)
        request = Inbound(scope)
    else:
        request.policy = None  # A retrying middleware has sent one scope through us twice.

    # uvicorn resumes reading inside these calls, and the socket then keeps their context for
    # every later request on the connection.
    async def receive_detached() -> Message:
        token = context.attach(_EMPTY)
        try:
            return await receive()
        finally:
            token.var.reset(token)

    async def send_detached(message: Message) -> None:
        if message["type"] not in RESPONSE_STARTS:
            token = context.attach(_EMPTY)
            try:
                return await send(message)
            finally:
                token.var.reset(token)
        # The server writes its access log in this call, perhaps from outside the layer that
        # identified the caller.
        binding = current_binding()
        with rebound(request.binding if binding is first or binding is None else binding):
            request.report()
            return await send(
                _echo_session(message, request.binding) if request.guarded else message
            )

    # A kept-alive connection can hand us the previous request's context.
    with bound(None, _EMPTY), replies.watching():
        await request.judge(scope, policy)
        first, request.active, request.traced = request.binding, True, False
        request.headers_at = {id(layer): list(scope["headers"])}
        with bound(first):
            try:
                await app(scope, receive_detached, send_detached)
            except Exception as error:
                logs.label_error(error, request.binding)
                raise
            finally:
                request.active = False
                request.report()


def _echo_session(message: Message, binding: Binding) -> Message:
    headers = list(message.get("headers") or ())
    session_id = binding.session_id or ""
    if SESSION_ID.fullmatch(session_id) and all(n.lower() != SESSION_HEADER for n, _ in headers):
        headers.append((SESSION_HEADER, session_id.encode()))
    return {**message, "headers": headers}
