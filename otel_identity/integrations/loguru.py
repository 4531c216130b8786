"""loguru: the user, the session and the trace id in every record's `extra`."""

from typing import TYPE_CHECKING

from otel_identity.extension import Integration
from otel_identity.extension.declarations import one_step
from otel_identity.integrations import _extras
from otel_identity.telemetry.logs import current_fields

if TYPE_CHECKING:
    import loguru

_extras.require("loguru")

__all__ = ["add_identity"]


def add_identity(record: "loguru.Record") -> None:
    """Add the user, session and trace ids to a record, keeping values that the application bound.

    Use it as `logger.configure(patcher=add_identity)`.
    """
    for name, value in current_fields().items():
        record["extra"].setdefault(name, value)


INTEGRATIONS = [
    Integration(
        "loguru",
        distribution="loguru",
        tested=">=0.7.3",
        doctor=one_step("logs", "set add_identity as the patcher", "reference/telemetry"),
    )
]
