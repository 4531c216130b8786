"""Answer an HTTP or WebSocket request with a refusal."""

import sys
from urllib.parse import quote

from opentelemetry import trace

from otel_identity.errors import InsufficientScopeError, RefusalError
from otel_identity.labels import REASON_ATTRIBUTE
from otel_identity.propagation import refusals
from otel_identity.propagation.asgi import App, Message, Receive, Scope, Send, send_json
from otel_identity.propagation.headers import is_mcp
from otel_identity.propagation.inbound import Inbound

_POLICY_VIOLATION = 1008
_HEADER_SAFE = "!#$%&'()*+,/:;<=>?@[]^`{|} "


async def refuse(scope: Scope, send: Send, refusal: RefusalError) -> None:
    if scope["type"] == "websocket" and "websocket.http.response" not in (
        scope.get("extensions") or ()
    ):
        await _close(send, refusal)
        return
    status, data = refusals.status(refusal), refusals.to_data(refusal)
    if is_mcp(scope["headers"]):
        # An MCP client drops any other body, and with it the fact that this is a refusal.
        error = {"code": status, "message": refusals.to_text(refusal), "data": data}
        data = {"jsonrpc": "2.0", "id": None, "error": error}
    request = Inbound.of(scope)
    challenge = _challenge(refusal, request.metadata_url if request else None).encode()
    await send_json(scope, send, status, data, [(b"www-authenticate", challenge)])


async def run_and_refuse(app: App, scope: Scope, receive: Receive, send: Send) -> None:
    """Run `app`, and answer for it if it leaves a refusal uncaught."""
    held: list[Message] = []
    sent: str | None = None

    async def hold_500(message: Message) -> None:
        nonlocal sent
        # Starlette sends its 500 while it handles the exception, and only then raises it again.
        if held or (message.get("status") == 500 and refusals.as_refusal(sys.exception())):
            held.append(message)
        else:
            sent = message["type"]
            await send(message)

    try:
        await app(scope, receive, hold_500)
    except Exception as error:
        refusal = refusals.as_refusal(error)
        if refusal is None or sent not in (None, "websocket.accept", "websocket.send"):
            raise
        held.clear()
        if isinstance(refusal, InsufficientScopeError):
            span = trace.get_current_span()
            if span.is_recording():
                span.set_attribute(REASON_ATTRIBUTE, "insufficient_scope")
        await (_close(send, refusal) if sent else refuse(scope, send, refusal))
    finally:
        for message in held:
            await send(message)


async def _close(send: Send, refusal: RefusalError) -> None:
    reason = quote(refusals.to_text(refusal), safe=_HEADER_SAFE)[:120]
    await send({"type": "websocket.close", "code": _POLICY_VIOLATION, "reason": reason})


def _challenge(refusal: RefusalError, metadata_url: str | None) -> str:
    fields = {}
    if isinstance(refusal, InsufficientScopeError):
        fields = {"error": "insufficient_scope", "scope": " ".join(refusal.scopes)}
    if metadata_url:
        fields["resource_metadata"] = metadata_url
    quoted = (f'{name}="{quote(value, safe=_HEADER_SAFE)}"' for name, value in fields.items())
    return f"Bearer {', '.join(quoted)}".rstrip()
