"""Warn when `set_user_session` binds a user who could leak into the next request.

A script may bind a user for good on purpose. Only the stack tells a script from a handler, which is
called from a loop that takes one piece of work after another.
"""

import asyncio
import dis
import functools
import sys
import threading
from collections.abc import Iterator
from types import CodeType, FrameType

from otel_identity import notices

# The stack search stops at these packages. They start a program, task or job, and its user ends
# with it.
_STARTERS = frozenset(
    "asyncio concurrent threading runpy importlib unittest doctest _pytest IPython".split()
)
_NO_NEXT_STEP = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_", "RAISE_", "RERAISE")
_SERVERS = ("http.server", "socketserver")
_ENDLESS = (
    "The user whom %s binds at %s has no request or block around them, so the next request on this "
    "task or thread inherits them. Use `with user_session(...)` around the handler's work."
)


def warn_in_a_handler(*, serves_wsgi: bool) -> None:
    frame: FrameType | None = sys._getframe()
    called = ""
    while frame is not None and _package(frame) == "otel_identity":
        called, frame = frame.f_code.co_name, frame.f_back
    if frame is None:
        return
    site = f"{frame.f_code.co_filename}:{frame.f_lineno}"
    if not notices.has_said(topic := f"endless {site}") and (serves_wsgi or _is_handler(frame)):
        notices.warn_once(topic, _ENDLESS, f"{called}()", site)


def _is_handler(caller: FrameType) -> bool:
    frames = []
    for frame in _outwards(caller):
        if _package(frame) in _STARTERS:
            break
        frames.append(frame)
    if any(frame.f_globals.get("__name__") in _SERVERS for frame in frames):
        return True
    if _is_main_flow(caller):  # A script may well loop over its users.
        frames = [
            each for each in frames if _package(each) != _package(caller) and _is_library(each)
        ]
    return any(frame.f_lasti in loop for frame in frames for loop in _loops(frame.f_code))


def _is_main_flow(caller: FrameType) -> bool:
    """Whether this is the main thread, outside any task but the one that `asyncio.run` made."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if asyncio._get_running_loop() is None or (task := asyncio.current_task()) is None:
        return True
    runners = (each for each in _outwards(caller) if _package(each) == "asyncio")
    return any(task is each.f_locals.get(name) for each in runners for name in ("task", "future"))


def _outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_library(frame: FrameType) -> bool:
    return "-packages" in frame.f_code.co_filename or _package(frame) in sys.stdlib_module_names


@functools.lru_cache(512)
def _loops(code: CodeType) -> list[range]:
    """The offsets that a backward jump repeats, where the jump can be reached with no exception.

    The backward jumps of `await` and of exception handlers are not loops, and are left out.
    """
    steps = list(dis.get_instructions(code))
    index = {step.offset: number for number, step in enumerate(steps)}
    loops, seen, ahead = [], set(), [0]
    while ahead:
        if (number := ahead.pop()) in seen or number >= len(steps):
            continue
        seen.add(number)
        step = steps[number]
        if step.opcode in dis.hasjrel:
            ahead.append(index[step.argval])
            if step.argval < step.offset and "NO_INTERRUPT" not in step.opname:
                loops.append(range(step.argval, step.offset))
        if step.opname == "RETURN_GENERATOR" or not step.opname.startswith(_NO_NEXT_STEP):
            ahead.append(number + 1)
    return loops
