"""FastMCP: reject anonymous callers, and keep the user through background tasks."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra
from otel_identity.integrations.fastmcp import _declaration

if TYPE_CHECKING:
    from otel_identity.integrations.fastmcp._middleware import AuthSessionMiddleware

__all__ = ["AuthSessionMiddleware"]


def _load() -> ModuleType:
    with needs_extra("fastmcp", since=_declaration.OLDEST):
        from otel_identity.integrations.fastmcp import _middleware
    return _middleware


__getattr__ = export(__name__, _load)
