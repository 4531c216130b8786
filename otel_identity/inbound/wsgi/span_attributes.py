"""A WSGI request's span name and attributes, as OpenTelemetry's WSGI middleware has them.

That package lags behind OpenTelemetry's other releases, and depending on it would hold those back.
"""

from functools import lru_cache
from typing import Any
from wsgiref.util import request_uri

from opentelemetry.util import http

from otel_identity.inbound.spans.metrics import Attributes
from otel_identity.inbound.wsgi.protocol import Environ

# Older releases of OpenTelemetry lack these two.
_redact_url = getattr(http, "redact_url", http.remove_url_credentials)
_synthetic_type = getattr(http, "detect_synthetic_user_agent", lambda _agent: None)
_sanitize_method = lru_cache(maxsize=16)(http.sanitize_method)


def describe(environ: Environ, *, old: bool, stable: bool) -> tuple[str, Attributes]:
    """`old` and `stable` say which conventions' names to use."""
    get = environ.get
    sent_method = get("REQUEST_METHOD", "").strip()
    method, agent = _sanitize_method(sent_method[:64]), get("HTTP_USER_AGENT")
    host, port, peer_port = get("HTTP_HOST"), _port(get("SERVER_PORT")), _port(get("REMOTE_PORT"))
    peer, peer_name = get("REMOTE_ADDR"), get("REMOTE_HOST")
    peer_name = peer_name if peer_name != peer else None
    version = get("SERVER_PROTOCOL", "").removeprefix("HTTP/")
    target = get("RAW_URI", get("REQUEST_URI"))
    found: Attributes = {"user_agent.synthetic.type": agent and _synthetic_type(agent)}
    if old:
        found |= {
            "http.method": method,
            "http.server_name": get("SERVER_NAME"),
            "http.scheme": get("wsgi.url_scheme"),
            "http.host": host,
            "net.host.name": host,
            "net.host.port": port,
            "http.target": target,
            "http.url": None if target else _redact_url(url_of(environ, with_query=True)),
            "net.peer.ip": peer,
            "net.peer.port": peer_port,
            "net.peer.name": peer_name,
            "http.user_agent": agent,
            "http.flavor": version,
        }
    if stable:
        found |= {
            "http.request.method": method,
            "http.request.method_original": sent_method if sent_method != method else None,
            "url.scheme": get("wsgi.url_scheme"),
            "server.address": host,
            "server.port": port,
            "url.path": target and get("PATH_INFO"),
            "url.query": target and get("QUERY_STRING"),
            "client.address": peer_name or peer,
            "client.port": peer_port,
            "user_agent.original": agent,
            "network.protocol.version": version,
        }
    name = "HTTP" if method == "_OTHER" else f"{method} {get('PATH_INFO', '').strip()}".strip()
    return name, {key: value for key, value in found.items() if value}


def url_of(environ: Environ, *, with_query: bool = False) -> str:
    try:
        return request_uri(environ, with_query)
    except (KeyError, ValueError):
        return ""


def _port(given: Any) -> int | None:
    text = str(given)
    return int(text) if text.isdecimal() and len(text) < 6 else None
