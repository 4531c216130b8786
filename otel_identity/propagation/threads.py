"""Carry the user into threads, but not into workers that will serve other users too."""

import threading
from collections.abc import Callable
from typing import Any

from opentelemetry.context import Context

from otel_identity import patching
from otel_identity.session import bound

_POOLS = ("concurrent.futures.thread", "multiprocessing.pool")
_IS_POOLED = "_otel_identity_pooled"
_INHERITS_DAEMON = "_otel_identity_inherits_daemon"


def install() -> None:
    """Call after ThreadingInstrumentor, which copies the context that it finds at `start()`."""
    patching.wrap(threading.Thread, "__init__", _noting_kind)
    patching.wrap(threading.Thread, "start", _workers_as_nobody)
    daemon = vars(threading.Thread)["daemon"]

    def set_daemon(thread: threading.Thread, value: bool) -> None:
        daemon.fset(thread, value)
        setattr(thread, _INHERITS_DAEMON, False)

    patching.replace(threading.Thread, "daemon", daemon.setter(set_daemon))


def _noting_kind(init: Callable[..., None]) -> Callable[..., None]:
    def wrapper(thread: threading.Thread, *args: Any, **kwargs: Any) -> None:
        init(thread, *args, **kwargs)
        target = args[1] if len(args) > 1 else kwargs.get("target")
        setattr(thread, _IS_POOLED, getattr(target, "__module__", None) in _POOLS)
        setattr(thread, _INHERITS_DAEMON, thread.daemon and kwargs.get("daemon") is None)

    return wrapper


def _workers_as_nobody(start: Callable[[threading.Thread], None]) -> Callable[..., None]:
    def wrapper(thread: threading.Thread) -> None:
        # A worker is often started by whichever request needs it first, and would keep that user
        # for life. Asking for a daemon thread is how code says that it will outlive its starter.
        long_lived = thread.daemon and not getattr(thread, _INHERITS_DAEMON, False)
        if long_lived or getattr(thread, _IS_POOLED, False):
            with bound(None, Context()):
                start(thread)
        else:
            start(thread)

    return wrapper
