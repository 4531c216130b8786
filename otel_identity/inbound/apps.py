"""Look inside an application: its kind, its layers, and our middleware among them."""

import inspect
from collections.abc import Iterator
from typing import Any

from otel_identity.errors import ConfigurationError
from otel_identity.inbound.policy import UNGUARDED, Policy

# Where frameworks and most middleware keep the next layer.
_NEXT = ("middleware_stack", "asgi_handler", "asgi_app", "wsgi_app", "app", "wsgi", "application")
_DEEPEST = 64


class OurMiddleware:
    """The base class by which our ASGI and WSGI middlewares are recognised."""

    _policy: Policy


def layers(app: Any) -> Iterator[Any]:
    """`app` and what it wraps, outermost first, as far as that can be seen."""
    for _ in range(_DEEPEST):
        if inspect.ismethod(app):  # A framework's own entry point, which is the last layer.
            yield app.__self__
            return
        if app is None:
            return
        yield app
        app = next((found for name in _NEXT if (found := getattr(app, name, None))), None)


def policy_inside(app: object) -> Policy:
    """Return the policy of our middleware inside `app`, so that outer layers can apply it too."""
    found = (each._policy for each in layers(app) if isinstance(each, OurMiddleware))
    return next(found, UNGUARDED)


def require_asgi(app: Any) -> None:
    if _takes(app, 2) and not _takes(app, 3):
        raise ConfigurationError(
            "AuthMiddleware is for ASGI, and this is a WSGI application. Use WSGIAuthMiddleware."
        )


def require_wsgi(app: Any) -> None:
    if _takes(app, 3) and not _takes(app, 2):
        raise ConfigurationError(
            "WSGIAuthMiddleware is for WSGI, and this is an ASGI application. Use AuthMiddleware."
        )


def _takes(app: Any, count: int) -> bool:
    try:
        inspect.signature(app).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
