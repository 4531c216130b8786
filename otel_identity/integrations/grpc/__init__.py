"""gRPC: interceptors for both ends, for `grpc` and for `grpc.aio`."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra

if TYPE_CHECKING:
    from otel_identity.integrations.grpc._api import (
        aio_client_interceptors,
        aio_server_interceptor,
        client_interceptor,
        server_interceptor,
    )

__all__ = [
    "aio_client_interceptors",
    "aio_server_interceptor",
    "client_interceptor",
    "server_interceptor",
]


def _load() -> ModuleType:
    with needs_extra("grpc"):
        from otel_identity.integrations.grpc import _api
    return _api


__getattr__ = export(__name__, _load)
