"""Ask `is_revoked` again while work runs, from sync code on any thread."""

import asyncio
import contextvars
import inspect
import time
from collections.abc import Callable, Mapping
from concurrent import futures
from functools import partial
from types import MappingProxyType

from otel_identity import notices, settings
from otel_identity.errors import TokenError
from otel_identity.identity import Identity
from otel_identity.tokens import loops, revocation, waiting
from otel_identity.tokens.revocation import RevocationCheck

_EVERY = 1.0
_TIMEOUT = 5.0
_NO_ANSWER = (
    "An async is_revoked gave no answer for running work (%s), so its last answer stands. It must "
    "answer within five seconds, and cannot use the request's context variables."
)


class Recheck:
    """Rechecks revocation for running work, at most once a second. Its bindings share one."""

    said_revoked = False
    # From the request's middlewares, by each function's `id`, as it may not be hashable.
    _more: Mapping[int, "_RequestCheck"] = MappingProxyType({})

    def __init__(self, *, was_just_asked: bool = True) -> None:
        self._asked_at, self._was_asked = time.monotonic(), was_just_asked

    async def add(self, is_revoked: RevocationCheck, identity: Identity) -> None:
        """Ask a middleware's check now, and keep it for later. Raises TokenError."""
        is_async = await revocation.check_async(is_revoked, identity)
        check = _RequestCheck(is_revoked, loops.starter(), is_async=is_async)
        self._more = {**self._more, id(is_revoked): check}

    def for_another_session(self) -> "Recheck":
        """Return the same checks without their answers, as one session can be revoked alone."""
        other = Recheck(was_just_asked=False)
        other._more = {key: check.unasked() for key, check in self._more.items()}
        return other

    def is_revoked(self, identity: Identity, *, is_checked_later: bool) -> bool:
        """Whether the user is revoked. `is_checked_later` skips a first check that would repeat."""
        own = settings.current().is_revoked
        if not (own or self._more):
            return False
        now = time.monotonic()
        if now >= self._asked_at + _EVERY or not (self._was_asked or is_checked_later):
            # Record the time first: a check may make an outgoing call, which would check again.
            self._asked_at, self._was_asked = now, True
            checks = (own, *self._more.values())
            self.said_revoked = any(_says_revoked(each, identity) for each in checks)
        elif any(each.async_answer for each in self._more.values()):
            self.said_revoked = True
        return self.said_revoked


class _RequestCheck:
    """A middleware's check, made callable from sync code.

    An async one runs on the request's event loop, where its connections belong. A thread waits for
    its answer. Code on a loop cannot wait, so it gets the previous answer.
    """

    async_answer = False
    _asking: futures.Future[None] | None = None

    def __init__(self, is_revoked: RevocationCheck, start: loops.Start, *, is_async: bool) -> None:
        self._is_revoked, self._start, self._is_async = is_revoked, start, is_async

    def unasked(self) -> "_RequestCheck":
        return _RequestCheck(self._is_revoked, self._start, is_async=self._is_async)

    def __call__(self, identity: Identity) -> bool:
        if not self._is_async:
            if not inspect.isawaitable(answer := self._is_revoked(identity)):
                return answer
            self._is_async = True  # Its earlier answers may have come from a cache.
            if inspect.iscoroutine(answer):
                answer.close()
        if self._asking is None or self._asking.done():
            # It runs beside the request, so it must not find the request's database connection.
            self._asking = contextvars.Context().run(self._start, partial(self._ask, identity))
            if self._asking is not None and loops.running() is None:
                futures.wait([self._asking], _EVERY)  # Bounded: the loop may be waiting for us.
        return self.async_answer

    async def _ask(self, identity: Identity) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT):
                self.async_answer = bool(await waiting.result_of(self._is_revoked(identity)))
        except Exception as error:
            # Not a rejection: the check may have been written to run only when a request arrives.
            notices.warn("async is_revoked", _NO_ANSWER, type(error).__name__)


def _says_revoked(is_revoked: Callable[[Identity], bool] | None, identity: Identity) -> bool:
    try:
        revocation.check(is_revoked, identity)
    except TokenError:
        return True
    return False
