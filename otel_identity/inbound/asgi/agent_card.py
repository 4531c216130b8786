"""Find the agent cards among an application's responses, and pass each through `Declaration`."""

from collections.abc import Awaitable, Callable

from otel_identity.inbound import rewriting
from otel_identity.inbound.agent_card import Declaration, asks_for_card, is_card_path
from otel_identity.inbound.asgi.protocol import App, Message, Receive, Scope, Send, route_path
from otel_identity.inbound.rewriting import Response

_LONGEST_REQUEST = 16 * 1024
# These extensions send a file straight to the socket, where we could not rewrite it.
_SENDING_FILES = ("http.response.pathsend", "http.response.zerocopysend")


async def declaring(
    app: App, declaration: Declaration, scope: Scope, receive: Receive, send: Send
) -> None:
    """Run `app` for a GET or HEAD of the agent card, and add the security schemes to the card."""
    path, request = route_path(scope), list(scope["headers"])
    extensions = scope.get("extensions") or {}
    # HEAD becomes GET, because its length and ETag must match the rewritten body.
    whole = {
        **scope,
        "method": "GET",
        "headers": rewriting.unconditional(request),
        "extensions": {
            name: each for name, each in extensions.items() if name not in _SENDING_FILES
        },
    }

    def change(response: Response) -> Response:
        response = rewriting.rewritten(
            response, lambda body: declaration.add_to(body, path, in_result=False)
        )
        return rewriting.under_conditions(response, request)

    async def answer(message: Message) -> None:
        if "route" in whole:  # The server span is named after it.
            scope["route"] = whole["route"]
        if scope["method"] == "HEAD" and "body" in message:
            message = {**message, "body": b""}
        await send(message)

    await app(whole, receive, _Whole(answer, change))


async def declaring_in_results(
    app: App, declaration: Declaration, scope: Scope, receive: Receive, send: Send
) -> None:
    """Run `app` for a POST, and rewrite the response if JSON-RPC asked for the extended card.

    The body is inspected as the application reads it, so other requests are not delayed.
    """
    seen: bytes | None = b""
    reply = send

    def change(response: Response) -> Response:
        return rewriting.rewritten(
            response, lambda body: declaration.add_to(body, route_path(scope), in_result=True)
        )

    async def watch() -> Message:
        nonlocal seen, reply
        message = await receive()
        if seen is not None:
            chunk = message.get("body", b"")
            seen = seen + chunk if len(seen) + len(chunk) <= _LONGEST_REQUEST else None
            if seen is not None and not message.get("more_body"):
                if asks_for_card(seen):
                    reply = _Whole(send, change)
                seen = None
        return message

    async def answer(message: Message) -> None:
        await reply(message)

    await app(scope, watch, answer)


def adapter_for(scope: Scope) -> Callable[..., Awaitable[None]] | None:
    method = scope.get("method")
    if method == "POST":
        return declaring_in_results
    return declaring if method in ("GET", "HEAD") and is_card_path(scope["path"]) else None


class _Whole:
    """A `send` that buffers a 200 response, and passes the whole of it through `change`."""

    def __init__(self, send: Send, change: Callable[[Response], Response]) -> None:
        self._send = send
        self._change = change
        self._start: Message | None = None
        self._body = bytearray()

    async def __call__(self, message: Message) -> None:
        start, is_body = self._start, message["type"] == "http.response.body"
        if start is None:
            if message.get("status") == 200 and not _is_stream(message):
                self._start = message
            else:
                await self._send(message)
        elif not is_body or len(self._body) > rewriting.LONGEST_BODY:
            self._start = None
            await self._send(start)
            if self._body:
                await self._send(_body(bytes(self._body), more=True))
            await self._send(message)
        else:
            self._body.extend(message.get("body", b""))
            if not message.get("more_body"):
                self._start = None
                given = Response(200, list(start.get("headers", ())), bytes(self._body))
                status, headers, body = self._change(given)
                await self._send({**start, "status": status, "headers": headers})
                await self._send(_body(body, more=False))


def _is_stream(start: Message) -> bool:
    return any(value.startswith(b"text/event-stream") for _, value in start.get("headers", ()))


def _body(body: bytes, *, more: bool) -> Message:
    return {"type": "http.response.body", "body": body, "more_body": more}
