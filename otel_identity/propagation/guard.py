"""Decide, for each outgoing request and redirect, whether the token goes with it.

The guard sits on the connection pool inside the httpx and httpx2 transports. That is beneath
OpenTelemetry's wrapper, whichever was installed first, and the pool gets its own copy of the
headers. So no hook, captured header, redirect or `response.request` ever sees the token.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any

from otel_identity import notices, patching, settings
from otel_identity.binding import Binding
from otel_identity.propagation import baggage, peer, replies
from otel_identity.propagation.headers import (
    SESSION_HEADER,
    SESSION_ID,
    RawHeaders,
    as_dict,
    is_mcp,
)
from otel_identity.session import current_binding

_TOKEN_IN_BODY = re.compile(rb"(?<=identity\.jwt=)[\w.=-]+")
_WITHHELD = (
    "Not sending the user's token to %s, because it is not a trusted host. That is right for a "
    "model vendor or an identity provider. If it is one of your own services, add it to "
    "trusted_hosts in instrument(), or to OTEL_IDENTITY_TRUSTED_HOSTS."
)


def install() -> None:
    for module in ("httpcore", "httpcore2"):
        patching.wrap_when_imported(module, "ConnectionPool", "handle_request", _guard)
        patching.wrap_when_imported(
            module, "AsyncConnectionPool", "handle_async_request", _guard_async
        )


def address(scheme: str, host: str, port: int | None) -> tuple[str, int]:
    return host, (443 if scheme in ("https", "wss") else 80) if port is None else port


def is_listed(host: str, port: int) -> bool:
    config = settings.current()
    lists = (config.trusted_hosts, config.bearer_hosts, config.passthrough_hosts)
    return any(hosts.matches(host, port) for hosts in lists)


def _guard(send: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def wrapper(pool: Any, request: Any) -> Any:
        host, port = _prepare(request)
        response = send(pool, request)
        _note(request, response, host, port)
        return response

    return wrapper


def _guard_async(send: Callable[[Any, Any], Awaitable[Any]]) -> Callable[[Any, Any], Any]:
    async def wrapper(pool: Any, request: Any) -> Any:
        host, port = _prepare(request)
        response = await send(pool, request)
        _note(request, response, host, port)
        return response

    return wrapper


def _prepare(request: Any) -> tuple[str, int]:
    url = request.url
    host, port = address(url.scheme.decode("latin-1"), url.host.decode("latin-1"), url.port)
    binding = current_binding()
    trusted = settings.current().trusted_hosts.matches(host, port)
    headers = _with_baggage(request.headers, binding, trusted=trusted)
    if binding is not None:
        if trusted and binding.session_id and SESSION_ID.fullmatch(binding.session_id):
            _set_default(headers, SESSION_HEADER, binding.session_id)
        if bearer := _bearer_for(binding, host, port):
            _set_default(headers, b"authorization", f"Bearer {bearer}")
        elif binding.identity and not trusted and not is_listed(host, port):
            notices.warn_once(f"withheld {host}:{port}", _WITHHELD, f"{host}:{port}")
    if not trusted and peer.trust.get() is not None:
        request.stream = _BodyWithoutToken(request.stream)
    request.headers = headers
    return host, port


def _with_baggage(original: RawHeaders, binding: Binding | None, *, trusted: bool) -> RawHeaders:
    headers = [item for item in original if item[0].lower() != b"baggage"]
    written, others = None, list[str]()
    if len(headers) < len(original):
        written, others = baggage.split(v for name, v in original if name.lower() == b"baggage")
    token = None
    if trusted and binding is not None and binding.identity is not None:
        token = peer.outgoing_token(binding)
    elif trusted and binding is None and isinstance(written, str):
        # A script or a test wrote the header itself. Inside a request or a job it could only be
        # left over from another caller.
        token = written
    if token or others:
        headers.append((b"baggage", baggage.join(token, others).encode("latin-1", "replace")))
    return headers


def _bearer_for(binding: Binding, host: str, port: int) -> str | None:
    config = settings.current()
    if binding.bearer and config.passthrough_hosts.matches(host, port):
        return binding.bearer
    if config.bearer_hosts and config.bearer_hosts.matches(host, port):
        return peer.outgoing_token(binding)
    return None


def _set_default(headers: RawHeaders, name: bytes, value: str) -> None:
    if not any(existing.lower() == name for existing, _ in headers):
        headers.append((name, value.encode()))


def _note(request: Any, response: Any, host: str, port: int) -> None:
    heard = replies.current.get()
    if heard is None:
        return
    failed, mcp = response.status >= 400, request.method == b"POST" and is_mcp(request.headers)
    if failed or mcp:
        challenge = as_dict(response.headers).get("www-authenticate", "") if failed else ""
        reply = replies.Reply(is_listed(host, port), response.status, challenge)
        if failed:
            heard.last_error = reply
        if mcp:
            heard.last_mcp = reply


class _BodyWithoutToken:
    """Inside `trusted_peer()`, the MCP SDK writes the token into the body too, in `_meta`.

    A JSON body is one chunk. The filler keeps its length, which the headers already state.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __iter__(self) -> Iterator[bytes]:
        return map(_blank_token, self._stream)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        async for chunk in self._stream:
            yield _blank_token(chunk)


def _blank_token(chunk: bytes) -> bytes:
    return _TOKEN_IN_BODY.sub(lambda match: b"x" * len(match[0]), chunk)
