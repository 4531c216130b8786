"""Langfuse: no token in the arguments and results that it records."""

from collections.abc import Callable
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice
from otel_identity.telemetry.redaction import scrub_json


def _scrub_objects(encode: Callable[[Any, Any], str]) -> Callable[[Any, Any], str]:
    """Redact tokens, because Langfuse records every attribute of an argument, even private ones.

    Its `mask` hook is an argument of the client, which only the application can pass.
    """

    def wrapper(encoder: Any, obj: Any) -> str:
        return scrub_json(encode(encoder, obj))

    return wrapper


INTEGRATIONS = [
    Integration(
        "langfuse",
        distribution="langfuse",
        tested=">=5.3,<5.4",
        patches=[
            Patch(
                "langfuse._utils.serializer:EventSerializer.encode",
                _scrub_objects,
                protects="security",
                versions=">=3",
            )
        ],
        doctor=Advice("tracer"),
    )
]
