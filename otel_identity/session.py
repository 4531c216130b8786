"""Who is bound now. Only this module touches the context key."""

import asyncio
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from opentelemetry import context, trace
from opentelemetry.context import Context

from otel_identity import labels
from otel_identity.binding import Binding
from otel_identity.errors import AuthRequiredError, InsufficientScopeError
from otel_identity.identity import Identity, with_session

_KEY = context.create_key("otel-identity")
_IN_PLACE = nullcontext()


def current_binding(ctx: Context | None = None) -> Binding | None:
    return (context.get_current() if ctx is None else ctx).get(_KEY)  # type: ignore[return-value]


def with_binding(binding: Binding | None, ctx: Context | None = None) -> Context:
    """A copy of `ctx`, or of the current context, that holds `binding`."""
    return Context(context.get_current() if ctx is None else ctx, **{_KEY: binding})


class bound:  # noqa: N801 - used like a function
    """Hold `binding` for a block, on top of `base` or of the current context."""

    def __init__(self, binding: Binding | None, base: Context | None = None) -> None:
        self._binding = binding
        self._base = base

    def __enter__(self) -> Any:
        self._token = context.attach(with_binding(self._binding, self._base))
        if self._binding is None:
            return None
        self._binding.left_in = None
        return self._binding.identity

    def __exit__(self, kind: type[BaseException] | None, *_rest: object) -> None:
        # An abandoned generator is closed later, by whoever happens to be running. Their context
        # is not ours to restore, and the one that we changed is out of reach.
        if kind is not GeneratorExit or current_binding() is self._binding:
            try:
                self._token.var.reset(self._token)
            except ValueError:
                pass
            else:
                if self._binding is not None and current_binding() is not self._binding:
                    self._binding.left_in = _flow()
                return
        if self._binding is not None:
            self._binding.end()


def rebound(binding: Binding) -> AbstractContextManager[Any]:
    """`bound`, for a layer that usually finds its binding in place already."""
    return _IN_PLACE if current_binding() is binding else bound(binding)


def without_rewinding(detach: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    """For OpenTelemetry's `detach`, which restores whatever was current at its `attach`.

    A generator that yields inside a span detaches when it is closed. That can be during the next
    user's work, and would bring back a user whose block has ended.
    """

    def wrapper(runtime: Any, token: Any) -> None:
        before = runtime.get_current().get(_KEY)
        detach(runtime, token)
        after = runtime.get_current().get(_KEY)
        if after is not before and after and after.left_in and after.left_in == _flow():
            _forget_user()

    return wrapper


def _flow() -> int:
    try:
        task = asyncio.current_task()
    except RuntimeError:
        task = None
    return threading.get_ident() if task is None else id(task)


def user_session(
    user_id: str,
    session_id: str,
    *,
    scopes: Iterable[str] = (),
    roles: Iterable[str] = (),
    type: str = "user",
    attrs: Mapping[str, Any] | None = None,
    expires_at: float | None = None,
) -> AbstractContextManager[Identity]:
    """Bind a user for the block. No token minted for it outlives `expires_at` (Unix time)."""
    identity = Identity(
        user_id,
        session_id,
        scopes=scopes,
        roles=roles,
        type=type,
        attrs=attrs,
        expires_at=expires_at,
    )
    return bound(Binding(with_session(identity)))


def set_user_session(user_id: str, session_id: str) -> Identity:
    """Bind a user until the enclosing request, task or span ends, and tag the current span."""
    identity = with_session(Identity(user_id, session_id))
    _set(Binding(identity))
    return identity


def set_user_session_from_token(token: str) -> Identity | None:
    """Like `set_user_session`, for a token's user. A bad token binds nobody and returns None."""
    binding = Binding.for_token(token)
    _set(binding)
    return binding.identity


def _set(binding: Binding) -> None:
    tag_span(binding)
    context.attach(with_binding(binding))


def tag_span(binding: Binding) -> None:
    """Put `binding` on the span that began before it was known."""
    span = trace.get_current_span()
    if not span.is_recording():
        return
    # A span's attribute cannot be removed, so what an earlier binding wrote is blanked.
    attributes = dict(binding.span_attributes)
    if binding.reason:
        attributes[labels.REASON_ATTRIBUTE] = binding.reason.value
    for name in ("user.id", "user.hash", "session.id", labels.REASON_ATTRIBUTE):
        if name in (getattr(span, "attributes", None) or ()):
            attributes.setdefault(name, "")
    span.set_attributes(attributes)


def get_identity() -> Identity | None:
    """The current identity, or None when nobody is bound."""
    binding = current_binding()
    return binding.identity if binding else None


def get_user_id() -> str | None:
    """The current user's id, or None when nobody is bound."""
    identity = get_identity()
    return identity.user_id if identity else None


def get_session_id() -> str | None:
    """The current session's id, or None when nobody is bound."""
    identity = get_identity()
    return identity.session_id if identity else None


def require_identity(*scopes: str) -> Identity:
    """The current identity, if it has all of `scopes`."""
    identity = get_identity()
    if identity is None:
        raise AuthRequiredError
    if missing := [scope for scope in scopes if scope not in identity.scopes]:
        raise InsufficientScopeError(*missing)
    return identity


def _forget_user() -> None:
    if current_binding() is not None:
        context.attach(with_binding(None))


if hasattr(os, "register_at_fork"):
    # A process pool forks its workers during whichever request needs it first.
    os.register_at_fork(after_in_child=_forget_user)
