"""Django Channels: leave `scope["user"]` unset, because Channels sets it only if it is missing."""

import sys

from otel_identity.extension.declarations import BuiltIn
from otel_identity.inbound.asgi.protocol import Scope
from otel_identity.inbound.asgi.scope_user import SETS_ITS_OWN_USER


def _sets_its_own_user(scope: Scope) -> bool:
    return scope["type"] == "websocket" and "channels.auth" in sys.modules


INTEGRATIONS = [
    BuiltIn(
        "channels",
        distribution="channels",
        tested="",
        doctor=None,
        hooks=[SETS_ITS_OWN_USER.answer(_sets_its_own_user)],
    )
]
