"""The standard library's logging: the ids on every record, and no token in DEBUG lines."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.versions import PYTHON, PYTHON_TESTED
from otel_identity.telemetry.logs import NO_USER, current_fields, take_error_fields
from otel_identity.telemetry.redaction import REDACTED, scrub
from otel_identity.wire import refusals
from otel_identity.wire.failed_calls import as_refusal

# At DEBUG, these log whole MCP messages or whole header lists.
_WIRE_LOGGERS = ("mcp", "fastmcp", "uvicorn", "websockets", "hpack", "h2", "httpcore")
# These log each exception that leaves a tool, with its traceback.
_TOOL_SERVERS = ("fastmcp", "mcp.server")


def _add_fields(make_record: Callable[..., logging.LogRecord]) -> Callable[..., Any]:
    # Not a record factory: `extra={"user_id": ...}` raises KeyError once a factory has set that
    # name. Not a filter or formatter either: they miss child loggers, or run in another thread.
    def wrapper(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make_record(*args, **kwargs)
        fields = current_fields()
        if record.exc_info and NO_USER.items() <= fields.items():
            fields = {**fields, **take_error_fields(record.exc_info)}
        given = record.__dict__
        if not given.keys().isdisjoint(fields):
            fields = {name: value for name, value in fields.items() if name not in given}
        given.update(fields)
        if record.exc_info and (record.name or "").startswith(_TOOL_SERVERS):
            _shorten_refusal(record)
        if record.levelno < logging.INFO:
            _scrub_wire_dump(record)
        return record

    return wrapper


def _shorten_refusal(record: logging.LogRecord) -> None:
    """Log a refusal with no traceback and at most as a warning, because the tool has not failed."""
    error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
    if refusal := as_refusal(error):
        with suppress(Exception):  # The handler reports a broken log call.
            record.msg, record.args = f"{record.getMessage()}: {refusals.to_text(refusal)}", ()
            record.exc_info, record.levelno = None, min(record.levelno, logging.WARNING)
            record.levelname = logging.getLevelName(record.levelno)


def _scrub_wire_dump(record: logging.LogRecord) -> None:
    if not (record.name or "").startswith(_WIRE_LOGGERS):
        return
    if record.name.startswith("hpack"):
        # hpack logs compressed headers, in which we cannot search for a token.
        record.msg, record.args = REDACTED, ()
        return
    try:
        message = record.getMessage()
    except Exception:
        return  # The handler reports a broken log call, as it would without us.
    if (clean := scrub(message)) != message:
        record.msg, record.args = clean, ()


INTEGRATIONS = [
    Integration(
        "logging",
        distribution=PYTHON,
        tested=PYTHON_TESTED,
        patches=[Patch("logging:Logger.makeRecord", _add_fields, protects="security")],
        doctor=None,
    )
]
