"""Litestar: bind each request's caller, and answer a refusal inside the middleware stack."""

from typing import Any

from otel_identity.extension import Patch
from otel_identity.extension.declarations import Advice, BuiltIn
from otel_identity.inbound import cors
from otel_identity.inbound.asgi import frameworks
from otel_identity.inbound.asgi.denial import ERROR_CLOSE_CODES
from otel_identity.inbound.asgi.protocol import CUTS_ROOT_ANYWHERE
from otel_identity.integrations._lookup import is_instance

_EXCEPTIONS = "litestar.middleware._internal.exceptions.middleware"


def _prepare_for_cors(layer: Any, scope: dict[str, Any]) -> None:
    """Add the scope keys that Litestar's CORS middleware expects the application to have set."""
    if cors.is_asgi(scope) and is_instance(layer, "litestar.app", "Litestar"):
        scope["litestar_app"] = scope["app"] = layer
        scope.setdefault("state", {})


def _cut_root(path: str, root: str) -> str:
    return "/" + path.partition(root)[2].lstrip("/")


INTEGRATIONS = [
    BuiltIn(
        "litestar",
        distribution="litestar",
        tested=">=2.25,<2.26",
        patches=[
            Patch(
                "litestar.app:Litestar.__call__", frameworks.wrap_application, protects="security"
            ),
            Patch(
                f"{_EXCEPTIONS}:ExceptionHandlerMiddleware.__call__",
                frameworks.wrap_exception_handler,
                protects="propagation",
                versions=">=2.9",
            ),
        ],
        cors=_prepare_for_cors,
        doctor=Advice("server"),
        hooks=[CUTS_ROOT_ANYWHERE.answer(_cut_root), ERROR_CLOSE_CODES.answer(4500)],
    )
]
