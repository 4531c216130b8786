"""Bind each request's caller in WSGI applications that have no middleware of ours outside them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from otel_identity.inbound import apps, cors
from otel_identity.inbound.wsgi import edge
from otel_identity.inbound.wsgi.protocol import Body, Environ, StartResponse


def wrap_application(call: Callable[..., Body]) -> Callable[..., Body]:
    def wrapper(app: Any, environ: Environ, start_response: StartResponse) -> Body:
        environ[cors.ENTERED_KEY] = app
        run = partial(edge.run_or_deny, partial(call, app))
        if edge.continues(environ, app):
            return run(environ, start_response)
        return edge.enter(app, run, environ, start_response, apps.policy_inside(app))

    return wrapper
