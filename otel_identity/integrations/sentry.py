"""Sentry: no token in what it sends, and its baggage stays whole beside ours."""

from collections.abc import Callable
from typing import Any

from otel_identity.extension import Patch
from otel_identity.extension.declarations import BuiltIn, one_step
from otel_identity.telemetry.redaction import scrub_json
from otel_identity.wire import baggage, other_tracers
from otel_identity.wire.headers import RawHeaders

_PREFIX = "sentry-"


def _scrub_envelopes(get_bytes: Callable[[Any], bytes]) -> Callable[[Any], bytes]:
    """Sentry's hooks each see one kind of item, and are the application's to set."""

    def wrapper(item: Any) -> bytes:
        payload = get_bytes(item)
        if item.type == "attachment":  # The application's own file, in any format.
            return payload
        return scrub_json(payload.decode("latin-1")).encode("latin-1")

    return wrapper


def _merge_baggage(carrier: Any, members: list[str]) -> list[str]:
    """Sentry keeps its sampling decision there."""
    if not other_tracers.header_in(carrier, "sentry-trace"):
        return members
    written = other_tracers.members_in(carrier)
    if any(each.startswith(_PREFIX) for each in written):
        members = _with_sentry_members_of(written, members)
    return other_tracers.with_missing(members, written)


def _drop_earlier_hops_members(headers: RawHeaders, members: list[str]) -> list[str]:
    """Sentry writes a header of its own, beside the one in which an instrumentor forwards those."""
    values = [value for name, value in headers if name.lower() == b"baggage"]
    if len(values) < 2:
        return members
    trace = next((value for name, value in headers if name.lower() == b"sentry-trace"), b"")
    wanted = f"sentry-trace_id={trace.partition(b'-')[0].decode('latin-1')}"
    for value in values:
        if wanted in (written := baggage.split([value])[1]):
            return _with_sentry_members_of(written, members)
    return members


def _with_sentry_members_of(written: list[str], members: list[str]) -> list[str]:
    """Sentry's members are one set, so those of an earlier hop may not fill its gaps."""
    others = [each for each in members if not each.startswith(_PREFIX)]
    return [each for each in written if each.startswith(_PREFIX)] + others


INTEGRATIONS = [
    BuiltIn(
        "sentry",
        distribution="sentry-sdk",
        tested=">=3.1,<3.2",
        patches=[
            Patch("sentry_sdk.envelope:Item.get_bytes", _scrub_envelopes, protects="security")
        ],
        doctor=one_step(
            "tracer", "to show the ids, add the show_user middleware", "libraries/tracers"
        ),
        hooks=[
            other_tracers.MERGES_BAGGAGE.answer(_merge_baggage),
            other_tracers.FILTERS_BAGGAGE.answer(_drop_earlier_hops_members),
        ],
    )
]
