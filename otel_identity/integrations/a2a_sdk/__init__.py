"""The official a2a-sdk: tasks belong to their user, and a refusal becomes the task's state."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra
from otel_identity.integrations.a2a_sdk import _declaration

if TYPE_CHECKING:
    from otel_identity.integrations.a2a_sdk._protect import protect, raise_for_refusal

__all__ = ["protect", "raise_for_refusal"]


def _load() -> ModuleType:
    with needs_extra("a2a-sdk", since=_declaration.OLDEST):
        from otel_identity.integrations.a2a_sdk import _protect
    return _protect


__getattr__ = export(__name__, _load)
