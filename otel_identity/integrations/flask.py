"""Flask: bind each request's caller, keep a user that a view binds, and answer refusals.

Flask's hooks cannot replace these patches. Request hooks must be added to each application. Signals
cannot answer an exception, and none comes between the hooks and the view.
"""

import sys
from collections.abc import Callable
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice
from otel_identity.inbound import cors
from otel_identity.inbound.request import current_request
from otel_identity.inbound.views import adopt_bound_user
from otel_identity.inbound.wsgi.frameworks import wrap_application
from otel_identity.integrations._lookup import is_instance
from otel_identity.wire.failed_calls import as_refusal


def _answer_refusals(handle: Callable[[Any, Exception], Any]) -> Callable[[Any, Exception], Any]:
    def wrapper(app: Any, error: Exception) -> Any:
        request = current_request()
        refusal = as_refusal(error) if request else None
        if request is None or refusal is None:
            return handle(app, error)
        try:
            response = app.make_response(handle(app, error))
        except Exception as raised:
            if raised is not error:
                raise
        else:
            if response.status_code != 500:  # A handler of the application's own has answered.
                return response
        status, body, challenge = request.denial(refusal)
        return body, status, {"www-authenticate": challenge}

    return wrapper


def _note_route(finalize: Callable[..., Any]) -> Callable[..., Any]:
    adopting = adopt_bound_user(finalize)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if (request := current_request()) and (rule := sys.modules["flask"].request.url_rule):
            request.route = rule.rule
        return adopting(*args, **kwargs)

    return wrapper


def _ask_cors(app: Any, environ: dict[str, Any]) -> cors.Response | None:
    """Flask-CORS and hand-written CORS are both `after_request` functions."""
    if cors.is_asgi(environ) or not is_instance(app, "flask.app", "Flask"):
        return None
    is_preflight = (
        environ["REQUEST_METHOD"] == "OPTIONS" and "HTTP_ACCESS_CONTROL_REQUEST_METHOD" in environ
    )
    response = app.response_class(status=200 if is_preflight else cors.REJECTED)
    # No `before_request` function has run, so a hook or a teardown that counts on one raises.
    errors: list[Exception] = []
    try:
        with app.request_context(environ) as context:
            for name in (*context.request.blueprints, None):
                for hook in reversed(app.after_request_funcs.get(name, ())):
                    try:
                        response = app.ensure_sync(hook)(response) or response
                    except Exception as error:
                        errors.append(error)
    except Exception as error:
        errors.append(error)
    allows = "access-control-allow-origin" in response.headers
    if errors and not allows:
        raise errors[0]
    return 200 if allows and is_preflight else cors.REJECTED, response.headers.items()


INTEGRATIONS = [
    Integration(
        "flask",
        distribution="flask",
        tested=">=3.1,<3.2",
        patches=[
            Patch("flask.app:Flask.__call__", wrap_application, protects="security"),
            Patch("flask.app:Flask.dispatch_request", adopt_bound_user, protects="propagation"),
            Patch("flask.app:Flask.finalize_request", _note_route, protects="propagation"),
            Patch(
                "flask.app:Flask.handle_user_exception", _answer_refusals, protects="propagation"
            ),
        ],
        cors=_ask_cors,
        doctor=Advice("server"),
    )
]
