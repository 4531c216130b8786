"""The call context for a2a-sdk's gRPC transport."""

from typing import Any

from a2a.auth.user import User
from a2a.server.context import ServerCallContext
from a2a.server.request_handlers.grpc_handler import DefaultGrpcServerCallContextBuilder


def call_context(grpc_context: Any, user: User) -> ServerCallContext:
    context = DefaultGrpcServerCallContextBuilder().build(grpc_context)
    context.user = user
    return context
