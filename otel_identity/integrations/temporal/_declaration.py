"""Temporal needs no patch: the application adds the interceptor."""

from otel_identity.extension import Integration
from otel_identity.extension.declarations import one_step

OLDEST = "1.38"

INTEGRATIONS = [
    Integration(
        "temporal",
        distribution="temporalio",
        tested=f">={OLDEST},<1.39",
        doctor=one_step("jobs", "add IdentityInterceptor()", "libraries/temporal")._replace(
            oldest=OLDEST
        ),
    )
]
