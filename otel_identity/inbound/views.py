"""Notice a user whom a framework's hooks, middleware or view have bound."""

from collections.abc import Callable
from typing import Any

from otel_identity.inbound.request import current_request


def adopt_bound_user(step: Callable[..., Any]) -> Callable[..., Any]:
    """For a step that comes after the hooks and middleware, or after the view."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if request := current_request():
            request.follow()
            request.join_trace()
        return step(*args, **kwargs)

    return wrapper
