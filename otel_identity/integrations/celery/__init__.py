"""Celery: each task runs as the user who queued it, and the broker holds no token."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra

if TYPE_CHECKING:
    from otel_identity.integrations.celery._protect import protect

__all__ = ["protect"]


def _load() -> ModuleType:
    with needs_extra("celery"):
        from otel_identity.integrations.celery import _protect
    return _protect


__getattr__ = export(__name__, _load)
