"""The audit record of a tool call."""

from collections.abc import Awaitable
from typing import Any

from otel_identity import settings
from otel_identity.auditing.entries import Entry
from otel_identity.auditing.records import ERROR


async def audited(method: object, params: object, handling: Awaitable[Any]) -> Any:
    """Await `handling`, where the message's caller is bound."""
    if method != "tools/call" or not settings.current().audit:
        return await handling
    name = _member(params, "name")
    with Entry("tool_call", name if isinstance(name, str) else None) as entry:
        entry.observe()
        result = await handling
        inner = getattr(result, "root", result)
        if _member(inner, "isError") or _member(inner, "is_error"):
            entry.end_as(ERROR, "tool_error")
        return result


def _member(value: object, name: str) -> object:
    """Some releases of the SDK use models, and others dictionaries."""
    return value.get(name) if isinstance(value, dict) else getattr(value, name, None)
