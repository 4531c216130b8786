"""Warn when a task or thread uses its user after the work that started it has ended."""

import traceback
from functools import partial
from typing import Any

from opentelemetry.context import Context, get_current

from otel_identity import notices, settings
from otel_identity.hooks import Hook
from otel_identity.session.binding import Binding
from otel_identity.session.runtime import KEY
from otel_identity.session.work import State, current_binding

# Packages that only run other code, and so do not name a task or thread.
RUNNERS = Hook[str]()

_OPEN = State.OPEN
_PLUMBING = ("asyncio", "concurrent", "opentelemetry", "otel_identity", "threading", "wrapt")
_OUTLIVED = (
    "%s has outlived the request or block that started it, and %s %s. Start it inside keep_user() "
    "if it works for that user. If it serves many, start it inside without_user(), and wrap each "
    "piece of its work with carry()."
)


def _binding(verb: str, ctx: Context | None = None) -> Binding | None:
    bound: Any = (get_current() if ctx is None else ctx).get(KEY)
    if bound is None:
        return None
    if bound.work.state is _OPEN:
        return bound.binding  # type: ignore[no-any-return]
    binding = bound.binding
    if bound.work.state is State.ENDED and binding and (binding.identity or binding.bearer):
        name = _name()
        outcome = (
            "no user, because of `strict`" if settings.current().strict else "that work's user"
        )
        notices.warn_once(f"outlived {name}", _OUTLIVED, name, verb, outcome)
    return current_binding(ctx)


# `current_binding` with that warning: one for outgoing calls, and one for the application's reads.
calling_binding = partial(_binding, "calls out with")
reading_binding = partial(_binding, "sees")


def _name() -> str:
    """Name the function that this task or thread began in, so that each is warned about once."""
    name, plumbing = "A task or thread", {*_PLUMBING, *RUNNERS}
    for frame, _ in traceback.walk_stack(None):
        module = str(frame.f_globals.get("__name__"))
        if module == "asyncio.events":  # Frames further out belong to the code that runs the loop.
            break
        if module.partition(".")[0] not in plumbing:
            name = f"{module}.{frame.f_code.co_qualname}"
    return name
