"""structlog: the user, the session and the trace id in every event."""

from typing import TYPE_CHECKING

from otel_identity.extension import Integration
from otel_identity.extension.declarations import one_step
from otel_identity.integrations import _extras
from otel_identity.labels import LOG_FIELDS
from otel_identity.telemetry.logs import current_fields

if TYPE_CHECKING:
    from structlog.typing import EventDict, WrappedLogger

_extras.require("structlog")

__all__ = ["add_identity"]


def add_identity(logger: "WrappedLogger", method_name: str, event_dict: "EventDict") -> "EventDict":
    """A processor that adds the user, session and trace ids, unless the application bound them."""
    # A `logging` record may be formatted later, in another thread, so read the ids from the record.
    record = event_dict.get("_record")
    fields = current_fields() if record is None else vars(record)
    for name in LOG_FIELDS:
        if name in fields:
            event_dict.setdefault(name, fields[name])
    return event_dict


INTEGRATIONS = [
    Integration(
        "structlog",
        distribution="structlog",
        tested=">=25.1",
        doctor=one_step("logs", "add the add_identity processor", "reference/telemetry"),
    )
]
