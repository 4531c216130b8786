"""Add an integration for a library. docs/guides/own-integration.md is the guide."""

from otel_identity.extension.declarations import Integration, Patch
from otel_identity.extension.patcher import register
from otel_identity.extension.workers import shared_worker

__all__ = ["Integration", "Patch", "register", "shared_worker"]
