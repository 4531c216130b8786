"""Remember, for the rest of one call, who has redirected it, and whether that left https.

The guard sees each hop as a new request, so an integration wraps the whole call in `Call`.
"""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from otel_identity import settings
from otel_identity.hosts import TLS_SCHEMES
from otel_identity.tokens.delegation.services import service_at
from otel_identity.wire.headers import RawHeaders

Origin = tuple[str, str, int | None]

_MARK = "_otel_identity_route"
_current: ContextVar["Call | None"] = ContextVar("otel_identity_call", default=None)


class Route(NamedTuple):
    """What a call's redirects have done so far."""

    left_tls: bool = False
    # Only when a chain is required: the services that redirected, with None for any other host.
    steered_by: frozenset[str | None] = frozenset()
    # Only when a chain is required: whether a host outside `passthrough_hosts` redirected.
    left_passthrough: bool = False
    # Whether a token that the application wrote may go only to listed hosts.
    listed_only: bool = False
    redirected_by: frozenset[Origin] = frozenset()

    def stays_at(self, origin: Origin) -> bool:
        """Whether all redirects came from this origin, or from its plain http form."""
        scheme, host, port = origin
        upgraded = ("http", host, 80) if (scheme, port) == ("https", 443) else origin
        return self.redirected_by <= {origin, upgraded}

    def and_then(self, other: "Route") -> "Route":
        if other is _DIRECT:
            return self
        if self is _DIRECT:
            return other
        return Route(
            self.left_tls or other.left_tls,
            self.steered_by | other.steered_by,
            self.left_passthrough or other.left_passthrough,
            self.listed_only or other.listed_only,
            self.redirected_by | other.redirected_by,
        )


_DIRECT = Route()
LISTED_ONLY = Route(listed_only=True)


class Call:
    """A block that holds a request, its redirects and its retries."""

    def __init__(self, request: object = None, route: Route = _DIRECT) -> None:
        self.route = begin_hop().and_then(_marked_on(request)).and_then(route)
        self.is_open = False
        self.is_redirected = False  # Whether its last response added to the route.

    def __enter__(self) -> "Call":
        self._outer = _open_call()
        self._reset, self.is_open = _current.set(self), True
        return self

    def __exit__(self, *_error: object) -> None:
        # A task that a hook has started keeps a copy of the variable.
        self.is_open = False
        try:
            _current.reset(self._reset)
        except ValueError:
            return  # An abandoned coroutine is closed in whichever context collects it.
        if self.is_redirected and self._outer:
            # One client may follow a redirect that another, as its transport, has received.
            self._outer._add(self.route)

    def note(self, origin: Origin, path: str, location: str) -> None:
        (scheme, host, port), config = origin, settings.current()
        if location:
            self._add(Route(listed_only=True, redirected_by=frozenset([origin])))
        if scheme in TLS_SCHEMES and _leads_to_plain(location):
            self._add(Route(left_tls=True))
        if location and config.requires_chain:
            # Match as https, so that a service may redirect its own callers from http to https.
            service = service_at(config, host, port, "https", path)
            has_bearer = config.passthrough_hosts.matches(host, port, "https")
            self._add(Route(steered_by=frozenset([service]), left_passthrough=not has_bearer))

    def _add(self, route: Route) -> None:
        self.route, self.is_redirected = self.route.and_then(route), True

    def mark(self, request: object) -> None:
        """Store the route on the next request, which the application may send itself later."""
        if self.route != _DIRECT and request is not None:
            setattr(request, _MARK, self.route)


def _marked_on(request: object) -> Route:
    route = getattr(request, _MARK, None)
    return route if isinstance(route, Route) else _DIRECT


def begin_hop() -> Route:
    """Return the route so far. This hop follows the last redirect, so an outer call will not."""
    call = _open_call()
    if call is None:
        return _DIRECT
    call.is_redirected = False
    return call.route


def note(origin: Origin, path: str, headers: RawHeaders) -> None:
    """Take note of a redirect from this scheme, host, port and path."""
    if call := _open_call():
        for name, value in headers:
            if name.lower() in (b"location", b"uri"):
                call.note(origin, path, value.decode("latin-1"))


def must_be_seen(scheme: str, headers: RawHeaders) -> bool:
    """Whether this redirect limits what the rest of its call may carry."""
    locations = [value for name, value in headers if name.lower() in (b"location", b"uri")]
    if locations and settings.current().requires_chain:
        return True
    return scheme in TLS_SCHEMES and any(_leads_to_plain(e.decode("latin-1")) for e in locations)


def as_one_call(send: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with Call():
            return send(*args, **kwargs)

    return wrapper


def as_one_async_call(send: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    async def wrapper(*args: Any, **kwargs: Any) -> Any:
        with Call():
            return await send(*args, **kwargs)

    return wrapper


def is_tracking() -> bool:
    return _open_call() is not None


def _open_call() -> Call | None:
    call = _current.get()
    return call if call and call.is_open else None


def _leads_to_plain(location: str) -> bool:
    try:
        return urlsplit(location.strip()).scheme not in ("", *TLS_SCHEMES)
    except ValueError:
        return True
