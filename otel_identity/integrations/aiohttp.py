"""The outbound guard for aiohttp, applied where aiohttp serializes a request's headers.

A client middleware would miss sessions that exist already, and show the token to trace hooks and
in `request_info`, which is in every error.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice
from otel_identity.hosts import TLS_SCHEMES
from otel_identity.integrations._lookup import is_instance
from otel_identity.integrations._stock_clients import inject_patch
from otel_identity.outbound import caching, redirects
from otel_identity.outbound.exchange import Exchange
from otel_identity.outbound.guard import Destination
from otel_identity.tokens.delegation.services import until_directory_is_usable
from otel_identity.wire.headers import RawHeaders

_DESTINATION = "_otel_identity_destination"
_sending: ContextVar[tuple[Any, Exchange | None]] = ContextVar(
    "otel_identity_aiohttp", default=(None, None)
)


def _guard_request(send: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    async def wrapper(request: Any, *args: Any, **kwargs: Any) -> Any:
        if request.method == "CONNECT":  # This request is for the proxy.
            return await send(request, *args, **kwargs)
        await until_directory_is_usable()
        url, proxy = request.url, request.proxy
        reader = proxy.raw_host if proxy and url.scheme not in TLS_SCHEMES else None
        destination = Destination(url.scheme, url.raw_host or "", url.port, reader, url.raw_path)
        reset = _sending.set((request, Exchange(destination)))
        try:
            response = await send(request, *args, **kwargs)
        finally:
            with suppress(ValueError):  # An abandoned coroutine is closed in another context.
                _sending.reset(reset)
        setattr(response, _DESTINATION, destination)
        return response

    return wrapper


def _guard_head(serialize: Callable[[str, Any], bytes]) -> Callable[..., bytes]:
    def wrapper(status_line: str, headers: Any) -> bytes:
        head = serialize(status_line, headers)
        request, exchange = _sending.get()
        # aiohttp's server writes its responses through here too.
        return exchange.head(head) if exchange and headers is request.headers else head

    return wrapper


def _guard_body(write_bytes: Callable[..., Awaitable[None]]) -> Callable[..., Any]:
    async def wrapper(request: Any, writer: Any, *args: Any, **kwargs: Any) -> None:
        # This task was started inside `send`, so it has inherited `_sending`.
        sending, exchange = _sending.get()
        if sending is request and exchange and (blank := exchange.blanker):
            write = writer.write
            writer.write = lambda chunk, **options: write(blank(bytes(chunk)), **options)
        await write_bytes(request, writer, *args, **kwargs)

    return wrapper


def _note_response(start: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    async def wrapper(response: Any, *args: Any, **kwargs: Any) -> Any:
        result = await start(response, *args, **kwargs)
        if destination := getattr(response, _DESTINATION, None):
            destination.note_response(response.status, raw := list(response.raw_headers))
            if destination.forbids_reuse(response.status, raw):
                _keep_from_caches(response, raw)
        return result

    return wrapper


def _keep_from_caches(response: Any, raw: RawHeaders) -> None:
    """Mark the response as uncacheable. aiohttp's header properties are read-only and cached."""
    headers = response.headers.copy()
    headers.update(caching.marks(raw))
    response._headers = type(response.headers)(headers)
    response._raw_headers = tuple(caching.marked(raw))
    for name in ("headers", "raw_headers"):
        getattr(response, "_cache", {}).pop(name, None)


def _read_refusal(error: Any) -> tuple[object, Any, Any] | None:
    if not is_instance(error, "aiohttp", "ClientResponseError"):
        return None
    if is_instance(error, "aiohttp", "ClientHttpProxyError"):
        return None  # The error names the target host, but the status is the proxy's.
    return getattr(error.request_info, "url", None), error.status, error.headers


INTEGRATIONS = [
    Integration(
        "aiohttp",
        distribution="aiohttp",
        tested=">=3.10,<3.15",
        patches=[
            Patch(
                "aiohttp.client:ClientSession._request",
                redirects.as_one_async_call,
                protects="security",
            ),
            Patch("aiohttp.client_reqrep:ClientRequest.send", _guard_request, protects="security"),
            Patch("aiohttp.http_writer:_serialize_headers", _guard_head, protects="security"),
            Patch(
                "aiohttp.client_reqrep:ClientRequest.write_bytes", _guard_body, protects="security"
            ),
            Patch(
                "aiohttp.client_reqrep:ClientResponse.start", _note_response, protects="security"
            ),
            inject_patch("aiohttp_client"),
        ],
        read_refusal=_read_refusal,
        doctor=Advice("client", note="its server too", relies_on=("aiohttp-server",)),
    )
]
