"""What the two A2A integrations share."""

from otel_identity.errors import InsufficientScopeError, RefusalError
from otel_identity.owner import owner_of
from otel_identity.session.users import get_identity


def owner() -> str:
    """Return the owner name under which the current user's tasks are stored."""
    return owner_of(get_identity())


def is_rejection(refusal: RefusalError) -> bool:
    """A missing scope rejects the task; a missing user leaves it `auth-required`."""
    return isinstance(refusal, InsufficientScopeError)
