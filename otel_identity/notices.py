"""Warnings that a stranger can trigger, and so must not be able to flood."""

import logging
import math
import threading
import time

from otel_identity import forks

logger = logging.getLogger("otel_identity")

_MOST_TOPICS = 1024
_quiet_until: dict[str, float] = {}
_lock = threading.Lock()


def warn(topic: str, message: str, *args: object, every: float = 60) -> None:
    """Log at most one line on `topic` in `every` seconds. Topics come from a fixed set."""
    now = time.monotonic()
    if now < _quiet_until.get(topic, -math.inf):
        return
    with _lock:
        if now < _quiet_until.get(topic, -math.inf):
            return
        _quiet_until[topic] = now + every
    logger.warning(message, *args)


def warn_once(topic: str, message: str, *args: object) -> None:
    """Log one line on `topic`, ever. Topics may be endless, so past a bound they share a limit."""
    if topic in _quiet_until or len(_quiet_until) < _MOST_TOPICS:
        warn(topic, message, *args, every=math.inf)
    else:
        warn("overflow", message, *args)


def has_said(topic: str) -> bool:
    return topic in _quiet_until


def reset() -> None:
    _quiet_until.clear()


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


forks.in_child(_new_lock)
