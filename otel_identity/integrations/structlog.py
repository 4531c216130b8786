"""structlog: the user, the session and the trace id in every event."""

from otel_identity.integrations._extras import needs_extra

with needs_extra("structlog"):
    from structlog.typing import EventDict, WrappedLogger

from otel_identity.telemetry.logs import current_fields

__all__ = ["add_identity"]


def add_identity(logger: WrappedLogger, method_name: str, event_dict: EventDict) -> EventDict:
    """A processor. A value that the application bound wins."""
    # A standard library record may be formatted later, in another thread, so it is asked instead.
    record = event_dict.get("_record")
    fields = current_fields() if record is None else vars(record)
    for name in ("user_id", "user_hash", "session_id", "trace_id"):
        if name in fields:
            event_dict.setdefault(name, fields[name])
    return event_dict
