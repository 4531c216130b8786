"""A refusal as a JSON-RPC error, and back again."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from otel_identity.errors import RefusalError
from otel_identity.integrations._lookup import is_instance
from otel_identity.wire import refusals
from otel_identity.wire.failed_calls import as_refusal

_EXCEPTIONS = "mcp.shared.exceptions"


class FromUnlistedHost(dict[str, Any]):
    """An MCP error's data that looks like a refusal, from a host whose refusals are not ours."""


@contextmanager
def refusals_as_errors() -> Iterator[None]:
    """An uncaught refusal leaves this block as the JSON-RPC error that stands for it."""
    try:
        yield
    except Exception as error:
        if refusal := as_refusal(error):
            raise _to_error(refusal) from None
        raise


def read_refusal(error: Any) -> BaseException | None:
    if is_instance(error, _EXCEPTIONS, "MCPError") or is_instance(error, _EXCEPTIONS, "McpError"):
        data = error.error.data
        if not isinstance(data, FromUnlistedHost) and (refusal := refusals.from_data(data)):
            return refusal
    return wrapped_by("mcp.server.", error)


def wrapped_by(package: str, error: BaseException) -> BaseException | None:
    """MCP servers wrap a handler's exception with no `from`.

    In any other code, an exception that is raised while a refusal is handled is a fault of its own.
    """
    if error.__cause__ is not None or error.__suppress_context__ or error.__traceback__ is None:
        return None
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return error.__context__ if str(frame.f_globals.get("__name__")).startswith(package) else None


def _to_error(refusal: RefusalError) -> Any:
    fields = refusals.to_body(refusal, for_mcp=True)["error"]
    exceptions = import_module(_EXCEPTIONS)
    if hasattr(exceptions, "MCPError"):
        return exceptions.MCPError(**fields)
    return exceptions.McpError(import_module("mcp.types").ErrorData(**fields))
