"""The two ids, and the trace id, on every log record."""

import logging
from collections.abc import Callable
from typing import Any

from opentelemetry import context, trace

from otel_identity import patching
from otel_identity.binding import Binding
from otel_identity.labels import NOBODY
from otel_identity.session import current_binding
from otel_identity.telemetry import redaction

LOG_FORMAT = (
    "%(asctime)s %(levelname)s sid=%(session_id)s user=%(user_id)s trace=%(trace_id)s "
    "%(name)s: %(message)s"
)
_ERROR_FIELDS = "_otel_identity_log_fields"
_NOBODY = {"user_id": NOBODY, "session_id": NOBODY}


def current_fields() -> dict[str, str]:
    ctx = context.get_current()
    binding = current_binding(ctx)
    trace_id = trace.get_current_span(ctx).get_span_context().trace_id
    return {
        **(binding.log_fields if binding else _NOBODY),
        "trace_id": f"{trace_id:032x}" if trace_id else NOBODY,
    }


def label_error(error: Exception, binding: Binding) -> None:
    """The server logs an uncaught exception only after its request's context has ended."""
    vars(error)[_ERROR_FIELDS] = binding.log_fields


def install() -> None:
    # Not a record factory: `extra={"user_id": ...}` raises KeyError once a factory has set that
    # name. Not a filter or formatter either: they miss child loggers, or run in another thread.
    patching.wrap(logging.Logger, "makeRecord", _with_fields)


def _with_fields(make_record: Callable[..., logging.LogRecord]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make_record(*args, **kwargs)
        fields = current_fields()
        if record.exc_info and current_binding() is None:
            fields.update(_fields_of(record.exc_info))
        for name, value in fields.items():
            record.__dict__.setdefault(name, value)
        if record.levelno < logging.INFO:
            redaction.scrub_wire_dump(record)
        return record

    return wrapper


def _fields_of(exc_info: Any) -> Any:
    error = exc_info[1] if isinstance(exc_info, tuple) and len(exc_info) > 1 else None
    return vars(error).pop(_ERROR_FIELDS, ()) if isinstance(error, Exception) else ()
