"""Bind a user, and ask who is bound."""

import re
import traceback
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any
from uuid import UUID

from opentelemetry import trace

from otel_identity import notices, settings
from otel_identity.errors import (
    AuthRequiredError,
    InsufficientScopeError,
    ScopeNarrowedError,
    role_names,
)
from otel_identity.identity import Identity, narrowed, new_session_id, was_dropped, with_session
from otel_identity.session import endless, runtime
from otel_identity.session.binding import ANONYMOUS, Binding, GivenBearer, for_token
from otel_identity.session.outliving import reading_binding
from otel_identity.session.tagging import tag
from otel_identity.session.work import (
    ENDLESS,
    AmendingBlock,
    BoundUser,
    InnerBlock,
    KeepingBlock,
    State,
    WsgiCallUser,
    attach_user,
    bound_user,
    current_binding,
)

Id = str | int | UUID

_BEARER = re.compile(r"[!-~]+")
_NO_PASSTHROUGH = (
    "No host gets the token given to with_bearer(). List the API's host in passthrough_hosts in "
    "instrument(), or in OTEL_IDENTITY_PASSTHROUGH_HOSTS."
)


def user_session(
    user_id: Id,
    session_id: Id | None = None,
    *,
    scopes: Iterable[str] | None = (),
    roles: Iterable[str] | None = (),
    type: str | None = "user",
    attrs: Mapping[str, Any] | None = None,
    expires_at: float | None = None,
) -> AbstractContextManager[Identity]:
    """Bind a user for the block. No token minted for it outlives `expires_at` (Unix time)."""
    identity = Identity(
        *_ids(user_id, session_id),
        scopes=scopes,
        roles=roles,
        type=type,
        attrs=attrs,
        expires_at=expires_at,
    )
    return InnerBlock(binding_for(with_session(identity)))


def set_user_session(user_id: Id, session_id: Id | None = None) -> Identity:
    """Bind a user until the enclosing request, task or span ends, and tag the current span."""
    identity = identity_of(user_id, session_id)
    _set(binding_for(identity))
    return identity


def set_user_session_from_token(token: str) -> Identity | None:
    """Like `set_user_session`, for a token's user. A bad token binds no user: it returns None."""
    binding = for_token(token)
    _set(binding)
    return binding.identity


def keep_user() -> AbstractContextManager[Identity | None]:
    """Tasks and threads started in this block keep the user after the request has ended."""
    return KeepingBlock()


def without_user() -> AbstractContextManager[None]:
    """This block, and the tasks and threads started in it, run with no user."""
    return InnerBlock(ANONYMOUS)


def with_bearer(token: str | None) -> AbstractContextManager[Identity | None]:
    """In this block, `passthrough_hosts` get `token` as their Bearer token. None sends none."""
    if token is not None and not (isinstance(token, str) and _BEARER.fullmatch(token)):
        raise ValueError('with_bearer takes the token alone, as text: no "Bearer ", no spaces.')
    if not settings.current().passthrough_hosts:
        notices.warn_once("no passthrough", _NO_PASSTHROUGH)
    return AmendingBlock(lambda binding: binding.with_bearer(token and GivenBearer(token)))


def narrow(
    *scopes: str, roles: Iterable[str] | None = ()
) -> AbstractContextManager[Identity | None]:
    """The block and its calls have only those of the user's scopes and roles that are named.

    With no chain to extend it signs a narrower token, and raises ConfigurationError if it cannot.
    """
    if not all(isinstance(each, str) for each in scopes):
        raise TypeError('narrow takes each scope as a string of its own: narrow("a", "b").')
    kept = frozenset(" ".join(scopes).split(" ")), frozenset(role_names(roles))

    def amend(binding: Binding) -> Binding:
        if binding.identity is None:
            return binding.with_bearer(None)
        return binding.narrowed_to(narrowed(binding.identity, *kept))

    return AmendingBlock(amend)


def get_identity() -> Identity | None:
    """The current identity, or None when no user is bound."""
    binding = reading_binding()
    return binding.identity if binding else None


def get_user_id() -> str | None:
    """The current user's id, or None when no user is bound."""
    binding = reading_binding()
    return binding.identity.user_id if binding and binding.identity else None


def get_session_id(*, anonymous: bool | None = False) -> str | None:
    """The current session's id, or None when no user is bound.

    With `anonymous`, also the id that an anonymous request's spans and logs show. Its caller may
    have chosen that id, so it proves nothing.
    """
    binding = reading_binding()
    return binding.session_id if binding and (anonymous or binding.identity) else None


def require_identity(*scopes: str, roles: Iterable[str] | None = ()) -> Identity:
    """The current identity, if it has all of `scopes` and all of `roles`."""
    identity = get_identity()
    if identity is None:
        raise AuthRequiredError
    missing = [scope for scope in scopes if scope not in identity.scopes]
    missing_roles = [role for role in role_names(roles) if role not in identity.roles]
    if missing or missing_roles:
        is_final = was_dropped(identity, missing, missing_roles)
        kind = ScopeNarrowedError if is_final else InsufficientScopeError
        raise kind(*missing, roles=missing_roles)
    return identity


def identity_of(user_id: Id, session_id: Id | None = None) -> Identity:
    return with_session(Identity(*_ids(user_id, session_id)))


def binding_for(identity: Identity) -> Binding:
    """`with_bearer` may come before the user, but one user's token never goes with another."""
    outer, bound = current_binding() or ANONYMOUS, bound_user()
    if bound is None or not isinstance(outer.bearer, GivenBearer):
        return Binding(identity)
    if outer.identity:
        is_theirs = outer.identity.user_id == identity.user_id
    else:  # A worker that was started in the block may go on to serve anyone.
        is_open = bound.work.state in (State.OPEN, State.KEEPING)
        is_theirs = is_open and outer.bearer.claim(identity.user_id)
    return Binding(identity, bearer=outer.bearer if is_theirs else None)


def _ids(user_id: Id, session_id: Id | None) -> tuple[str, str]:
    return _text(user_id), new_session_id() if session_id is None else _text(session_id)


def _text(value: Any) -> Any:
    """Anything else is left for `Identity` to refuse: `str(None)` would be a user."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(int(value))
    return str(value) if isinstance(value, UUID) else value


def _set(binding: Binding) -> None:
    bound, span = bound_user(), trace.get_current_span()
    work = (
        bound.work if bound and bound.work.state not in (State.ENDED, State.ABANDONED) else ENDLESS
    )
    # A child task does not speak for the request. If it answers it, the span is tagged then.
    if span is not work.server_span or work.flow == runtime.flow():
        tag(span, binding)
    environs = _wsgi_environs() if work is ENDLESS else []
    # A worker that was started with no user is in a block, but not one that ends between its jobs.
    is_worker = bound is not None and bound.binding is ANONYMOUS and work.flow != runtime.flow()
    if (work is ENDLESS or is_worker) and binding.identity and not span.is_recording():
        endless.warn_in_a_handler(serves_wsgi=bool(environs))
    attach_user(WsgiCallUser(binding, environs) if environs else BoundUser(binding, work))


def _wsgi_environs() -> list[dict[str, Any]]:
    """Only the stack tells a middleware's call from one at start-up, in the same thread."""
    found = (
        frame.f_locals.get("environ")
        for frame, _ in traceback.walk_stack(None)
        if "environ" in frame.f_code.co_varnames
    )
    return [each for each in found if isinstance(each, dict) and "REQUEST_METHOD" in each]
