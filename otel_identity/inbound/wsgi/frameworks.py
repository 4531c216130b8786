"""Bind each request's caller in WSGI applications that have no middleware of ours outside them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from otel_identity.inbound import apps, cors
from otel_identity.inbound.wsgi import edge
from otel_identity.inbound.wsgi.protocol import Body, Environ, StartResponse


def wrap_application(call: Callable[..., Body]) -> Callable[..., Body]:
    # A framework may inspect this signature, and expect the first parameter to be `self`.
    def wrapper(self: Any, environ: Environ, start_response: StartResponse) -> Body:
        environ[cors.ENTERED_KEY] = self
        run = partial(edge.run_or_deny, partial(call, self))
        if edge.continues(environ, self):
            return run(environ, start_response)
        return edge.enter(self, run, environ, start_response, apps.policy_inside(self))

    return wrapper
