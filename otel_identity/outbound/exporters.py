"""Distinguish telemetry exports and JWKS fetches from the application's own requests.

An exporter often posts to loopback, and may run in the context of whoever ended a span.
"""

from opentelemetry.context import _SUPPRESS_INSTRUMENTATION_KEY, get_current

from otel_identity.hooks import Hook
from otel_identity.wire.headers import RawHeaders

# A header's name, and the start of its value, that mark another tracer's export.
EXPORTER_HEADERS = Hook[tuple[bytes, bytes]]()

# The HTTP-only flag is left out, as instrumentors set it around the application's own requests.
_FLAGS = (_SUPPRESS_INSTRUMENTATION_KEY, "suppress_instrumentation")
# For an exporter that is called outside a processor, and for our own fetch of a JWKS.
_OTLP_AGENT, _OUR_AGENT = b"OTel-OTLP-Exporter", b"otel-identity"


def is_exporting(headers: RawHeaders) -> bool:
    if any(map(get_current().get, _FLAGS)):
        return True
    marks = dict(EXPORTER_HEADERS)
    for name, value in headers:
        name = name.lower()
        if name in marks and value.startswith(marks[name]):
            return True
        if name == b"user-agent" and (_OTLP_AGENT in value or value == _OUR_AGENT):
            return True
    return False
