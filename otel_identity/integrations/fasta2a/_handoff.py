"""What travels with an operation through the broker. Never a token."""

import secrets
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from opentelemetry import baggage
from opentelemetry.context import Context

from otel_identity.binding import Binding
from otel_identity.session import current_binding, with_binding

_KEY = "otel_identity"
_MOST_WAITING = 10_000


class Handoff:
    def __init__(self) -> None:
        self._waiting: OrderedDict[str, tuple[str, Binding | None]] = OrderedDict()

    @contextmanager
    def sending(self, operation: str, params: Any) -> Iterator[Any]:
        """`params`, stamped with the caller. It replaces whatever a client wrote under our key."""
        ticket = secrets.token_hex(16)
        self._waiting[ticket] = f"{operation} {params['id']}", current_binding()
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.popitem(last=False)
        others = {name: str(value) for name, value in baggage.get_all().items()}
        stamp = {"ticket": ticket, "baggage": others}
        try:
            yield {**params, "metadata": {**params.get("metadata", {}), _KEY: stamp}}
        except BaseException:
            self._waiting.pop(ticket, None)
            raise

    def receive(self, operation: str, params: Any, base: Context) -> tuple[Any, Context]:
        """`params` as they were sent, and the context to run them in."""
        metadata = dict(params.get("metadata") or {})
        stamp = metadata.pop(_KEY, None) or {}
        params = {name: value for name, value in params.items() if name != "metadata"}
        job, binding = self._waiting.pop(stamp.get("ticket", ""), (None, None))
        for name, value in stamp.get("baggage", {}).items():
            base = baggage.set_baggage(name, value, base)
        ctx = with_binding(binding if job == f"{operation} {params['id']}" else None, base)
        return {**params, "metadata": metadata} if metadata else params, ctx
