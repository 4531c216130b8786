"""loguru: the user, the session and the trace id in every record's `extra`."""

from otel_identity.integrations._extras import needs_extra

with needs_extra("loguru"):
    import loguru

from otel_identity.telemetry.logs import current_fields

__all__ = ["add_identity"]


def add_identity(record: "loguru.Record") -> None:
    """For `logger.configure(patcher=add_identity)`. A value that the application bound wins."""
    for name, value in current_fields().items():
        record["extra"].setdefault(name, value)
