"""Write one audit record. docs/guides/audit.md describes its fields."""

import json
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from opentelemetry import trace

from otel_identity import labels, notices, settings
from otel_identity.identity import Identity
from otel_identity.session.binding import ANONYMOUS
from otel_identity.session.outliving import reading_binding
from otel_identity.telemetry.redaction import scrub_json

OUTCOMES = ALLOWED, REFUSED, ERROR = "allowed", "refused", "error"

_logger = logging.getLogger("otel_identity.audit")
_OUR_EVENTS = ("request", "tool_call", "job", "api_token", "backchannel_logout")
_OUR_FIELDS = (
    *("time", "event", "target", "outcome", "reason", "service", "user_id", "tenant_id"),
    *("session_id", "conversation_id", "acting_user_id", "actors", "trace_id"),
)
_LONGEST_TARGET = 1024
# ASCII only, so no character in an id can end the line for any reader.
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=str).encode
_IS_OFF = "audit() writes nothing, because auditing is off. Call instrument(audit=True)."
_BAD_OUTCOME = (
    'audit() takes the outcome "allowed", "refused" or "error". Any other is recorded as "error".'
)


def audit(event: str, **fields: Any) -> None:
    """Write an audit record of your own, for the current user. It needs `instrument(audit=True)`.

    `fields` may set `target`, `outcome` and `reason`. An event or a field that could pass for one
    of this library's gets the prefix `app.`.
    """
    if not settings.current().audit:
        notices.warn_once("audit is off", _IS_OFF)
        return
    given = {name: _without_credentials(value) for name, value in fields.items()}
    if given.setdefault("outcome", ALLOWED) in OUTCOMES:
        outcome = given.pop("outcome")
    else:
        outcome = ERROR
        notices.warn_once("audit outcome", _BAD_OUTCOME)
    target, reason = given.pop("target", None), given.pop("reason", None)
    binding = reading_binding() or ANONYMOUS
    write(
        _kept_apart(str(event), _OUR_EVENTS),
        None if target is None else str(target),
        outcome,
        None if reason is None else str(reason),
        binding.identity,
        binding.conversation_id,
        trace.get_current_span().get_span_context().trace_id,
        {_kept_apart(name, _OUR_FIELDS): value for name, value in given.items()},
    )


def write(
    event: str,
    target: str | None,
    outcome: str,
    reason: str | None,
    user: Identity | None,
    conversation_id: str | None,
    trace_id: int,
    more: dict[str, Any] | None = None,
) -> None:
    fields = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "event": event,
        "target": target and scrub_json(target)[:_LONGEST_TARGET],
        "outcome": outcome,
        "reason": reason,
        "service": settings.current().service_name or _resource_name(),
        "user_id": user and _shown(user.user_id),
        "tenant_id": user and user.tenant_id,
        # An anonymous caller chooses their own session id, and could name a user's.
        "session_id": (user and user.session_id) or None,
        "conversation_id": conversation_id and scrub_json(conversation_id),
        "acting_user_id": user and user.acting_user_id and _shown(user.acting_user_id),
        "actors": user.actors if user else (),
        "trace_id": f"{trace_id:032x}" if trace_id else None,
    }
    _emit(_encode({**fields, **more} if more else fields))


def _emit(line: str) -> None:
    """Log the record without `Logger.info`, where a level or `dictConfig` could drop it."""
    try:
        record = _logger.makeRecord(_logger.name, logging.INFO, __file__, 0, line, (), None)
        if not _logger.filter(record):
            return
        if _has_handler():
            _logger.callHandlers(record)
        else:
            sys.stderr.write(f"{line}\n")
    except Exception as error:
        with suppress(Exception):  # The handler that just failed may get this warning too.
            notices.warn("audit", "An audit record was lost: %s.", type(error).__name__)


def _has_handler() -> bool:
    logger: logging.Logger | None = _logger
    while logger is not None:
        for handler in logger.handlers:
            if handler.level <= logging.INFO and not isinstance(handler, logging.NullHandler):
                return True
        logger = logger.parent if logger.propagate else None
    return False


def _shown(user_id: str) -> str:
    return labels.user_hash(user_id) or user_id


def _resource_name() -> object:
    resource = getattr(trace.get_tracer_provider(), "resource", None)
    return getattr(resource, "attributes", {}).get("service.name")


def _kept_apart(name: str, ours: tuple[str, ...]) -> str:
    # Some JSON readers ignore the case of a name.
    name = scrub_json(name)
    return f"app.{name}" if name.strip().casefold() in ours else name


def _without_credentials(value: object) -> Any:
    try:
        return json.loads(scrub_json(_encode(value)))
    except Exception:  # The value is not serialisable, and its `str` may raise anything.
        return f"<{type(value).__name__}>"
