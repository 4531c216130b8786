"""The guard for urllib3, and so for requests and botocore: once for each attempt on the wire."""

from collections.abc import Callable
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice
from otel_identity.hosts import TLS_SCHEMES, origin_of, path_of, port_of
from otel_identity.integrations import requests
from otel_identity.integrations._http_client import GuardedSend
from otel_identity.integrations._stock_clients import inject_patch
from otel_identity.outbound import redirects
from otel_identity.outbound.guard import Destination


def _guard_request(make_request: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(pool: Any, conn: Any, method: str, url: str, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(conn, "send"):  # A mock connection has no socket.
            return make_request(pool, conn, method, url, *args, **kwargs)
        send = GuardedSend(conn, lambda: _locate(pool, conn, url))
        try:
            response = make_request(pool, conn, method, url, *args, **kwargs)
        finally:
            send.remove()
        send.note_response(response.status, response.headers)
        return response

    return wrapper


def _locate(pool: Any, conn: Any, url: str) -> Destination:
    destination = _destination(pool, conn, url)
    # A pool that is used by itself follows redirects where we cannot see them.
    destination.is_first_hop &= redirects.is_tracking()
    return destination


def _destination(pool: Any, conn: Any, url: str) -> Destination:
    if pool.proxy is not None and not getattr(conn, "_tunnel_host", None):
        return Destination.of(url, pool.proxy.host)
    origin = pool.scheme, pool.host.strip("[]"), port_of(pool.scheme, pool.port)
    if not url.startswith("/") and origin_of(url) != origin:
        # The pool's own host gets the request, and may or may not pass it on to the URL's.
        return Destination.of("")
    socks = {} if pool.scheme in TLS_SCHEMES else getattr(conn, "_socks_options", {})
    return Destination(*origin, socks.get("proxy_host"), url if url[:1] == "/" else path_of(url))


INTEGRATIONS = [
    Integration(
        "urllib3",
        distribution="urllib3",
        tested=">=1.26,<2.9",
        patches=[
            Patch(
                "urllib3.connectionpool:HTTPConnectionPool._make_request",
                _guard_request,
                protects="security",
            ),
            Patch(
                "urllib3.poolmanager:PoolManager.urlopen",
                redirects.as_one_call,
                protects="security",
            ),
            inject_patch("urllib3"),
            *requests.PATCHES,
        ],
        read_refusal=requests.read_refusal,
        doctor=Advice("client"),
    )
]
