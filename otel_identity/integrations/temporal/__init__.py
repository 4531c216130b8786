"""Temporal: each activity runs as the user who started its workflow. No history holds a token."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra
from otel_identity.integrations.temporal import _declaration

if TYPE_CHECKING:
    from otel_identity.integrations.temporal._interceptor import IdentityInterceptor

__all__ = ["IdentityInterceptor"]


def _load() -> ModuleType:
    with needs_extra("temporal", since=_declaration.OLDEST, library="temporalio"):
        from otel_identity.integrations.temporal import _interceptor
    return _interceptor


__getattr__ = export(__name__, _load)
