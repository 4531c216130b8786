"""Share the trace headers with tracers that read and write them without OpenTelemetry."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from otel_identity.hooks import Hook
from otel_identity.wire import baggage
from otel_identity.wire.headers import RawHeaders

# The name of a header from which the tracer reads a caller's trace or sampling decision.
TRACE_HEADERS = Hook[str]()
# Whether to leave this header of the carrier as the tracer wrote it.
KEEPS_HEADER = Hook[Callable[[Any, str], bool]]()
# Puts the tracer's own trace in the headers for a client that the tracer does not patch.
WRITES_TRACE = Hook[Callable[[dict[str, str]], None]]()
# The baggage members that we will write to a carrier, with those that the tracer wrote there.
MERGES_BAGGAGE = Hook[Callable[[Any, list[str]], list[str]]]()
# The members from all of a request's baggage headers, less those that should not be sent.
FILTERS_BAGGAGE = Hook[Callable[[RawHeaders, list[str]], list[str]]]()


def keeps_header(carrier: Any, header: str) -> bool:
    for keeps in KEEPS_HEADER:
        if keeps(carrier, header):
            return True
    return False


def write_trace(carrier: dict[str, str]) -> None:
    for write in WRITES_TRACE:
        write(carrier)


def merged_baggage(carrier: Any, members: list[str]) -> list[str]:
    """Add the members that another tracer wrote, which setting the header would drop."""
    for merge in MERGES_BAGGAGE:
        members = merge(carrier, members)
    return members


def filtered_baggage(headers: RawHeaders, members: list[str]) -> list[str]:
    for keep in FILTERS_BAGGAGE:
        members = keep(headers, members)
    return members


def members_in(carrier: Any) -> list[str]:
    return baggage.split([header_in(carrier, baggage.HEADER)])[1]


def with_missing(members: list[str], others: list[str]) -> list[str]:
    """`members`, and those of `others` whose names they lack."""
    names = {each.partition("=")[0] for each in members}
    return members + [each for each in others if each.partition("=")[0] not in names]


def header_in(carrier: Any, header: str) -> str:
    # A carrier may be anything that its setter understands.
    with suppress(Exception):
        if isinstance(value := carrier.get(header), str):
            return value
    return ""
