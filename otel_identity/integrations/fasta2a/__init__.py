"""fasta2a: each task runs as the user who sent it, and belongs to that user."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra
from otel_identity.integrations.fasta2a import _declaration

if TYPE_CHECKING:
    from otel_identity.integrations.fasta2a._api import protect, raise_for_refusal

__all__ = ["protect", "raise_for_refusal"]


def _load() -> ModuleType:
    with needs_extra("fasta2a", since=_declaration.OLDEST):
        from otel_identity.integrations.fasta2a import _api
    return _api


__getattr__ = export(__name__, _load)
