"""gRPC needs no patch: the application adds the interceptors."""

from otel_identity.extension import Integration
from otel_identity.extension.declarations import one_step
from otel_identity.integrations.grpc import _status

INTEGRATIONS = [
    Integration(
        "grpc",
        distribution="grpcio",
        tested=">=1.81,<1.87",
        read_refusal=_status.read_refusal,
        doctor=one_step("client", "add the interceptors of integrations.grpc", "libraries/grpc"),
    )
]
