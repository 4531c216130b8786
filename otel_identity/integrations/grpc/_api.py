"""The public names, which need grpcio."""

from otel_identity.integrations.grpc._aio_client import aio_client_interceptors
from otel_identity.integrations.grpc._aio_server import aio_server_interceptor
from otel_identity.integrations.grpc._client import client_interceptor
from otel_identity.integrations.grpc._server import server_interceptor

__all__ = [
    "aio_client_interceptors",
    "aio_server_interceptor",
    "client_interceptor",
    "server_interceptor",
]
