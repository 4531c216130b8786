"""WSGI's types, and helpers for headers, paths and responses."""

import json
from collections.abc import Callable, Iterable
from functools import lru_cache
from http import HTTPStatus
from typing import Any

from otel_identity.wire.headers import RawHeaders

Environ = dict[str, Any]
StartResponse = Callable[..., Any]
Body = Iterable[bytes]
App = Callable[[Environ, StartResponse], Body]


def headers_in(environ: Environ) -> RawHeaders:
    return [
        (name, value.encode("latin-1", "replace"))
        for key, value in environ.items()
        if (name := _header_name(key)) and isinstance(value, str) and (value or key[0] == "H")
    ]


@lru_cache(maxsize=512)
def _header_name(key: str) -> bytes | None:
    """An empty CONTENT_TYPE or CONTENT_LENGTH stands for no header."""
    if key.startswith("HTTP_") or key in ("CONTENT_TYPE", "CONTENT_LENGTH"):
        return key.removeprefix("HTTP_").replace("_", "-").lower().encode()
    return None


def paths(environ: Environ) -> tuple[str, str]:
    """Return the path as the application's routes see it, and the full path."""
    prefix, path = environ.get("SCRIPT_NAME", ""), environ.get("PATH_INFO", "")
    if not (prefix.isascii() and path.isascii()):
        prefix, path = (
            e.encode("latin-1", "replace").decode(errors="replace") for e in (prefix, path)
        )
    # A prefix that ends in a slash takes the path's first one with it.
    return path if path.startswith("/") else f"/{path}", prefix + path


def send_json(
    environ: Environ,
    start_response: StartResponse,
    status: int,
    data: object,
    headers: Iterable[tuple[str, str]] = (),
    *error: object,
) -> Body:
    body = json.dumps(data).encode()
    described = [("content-type", "application/json"), ("content-length", str(len(body)))]
    start_response(f"{status} {HTTPStatus(status).phrase}", [*described, *headers], *error)
    return [b"" if environ.get("REQUEST_METHOD") == "HEAD" else body]


def close(body: Body) -> None:
    if hasattr(body, "close"):
        body.close()


def is_real_file(body: Body, environ: Environ) -> bool:
    """Whether `body` is the server's file wrapper, around a file that has a descriptor."""
    if type(body) is not environ.get("wsgi.file_wrapper"):
        return False
    file: Any = getattr(body, "filelike", getattr(body, "file", None))
    try:
        return isinstance(file.fileno(), int)
    except Exception:
        return False
