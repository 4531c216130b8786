"""The patch that is shared by OpenTelemetry's instrumentors for HTTP clients."""

from otel_identity.extension import Patch
from otel_identity.outbound.tracing import without_the_token


def inject_patch(client: str) -> Patch:
    """Keeps the instrumentor from writing the token into the application's request object."""
    return Patch(
        f"opentelemetry.instrumentation.{client}:inject",
        without_the_token,
        protects="security",
        distribution=f"opentelemetry-instrumentation-{client.replace('_', '-')}",
    )
