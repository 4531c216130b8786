"""Which user is bound to the current context, and for how long."""

from otel_identity.session.work import current_binding

__all__ = ["current_binding"]
