"""Notice a user whom a framework's hooks, middleware or view have bound."""

from collections.abc import Callable
from typing import Any

from otel_identity.inbound.request import current_request


def adopt_bound_user(step: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a step that runs after the middleware or the view, to adopt the user they bound."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if request := current_request():
            request.follow()
            request.join_trace()
        return step(*args, **kwargs)

    return wrapper
