"""What `protect` patches in Celery."""

from otel_identity.extension.declarations import BuiltIn, one_step

OLDEST = "5.7"

INTEGRATIONS = [
    BuiltIn(
        "celery",
        distribution="celery",
        tested=f">={OLDEST},<5.8",
        doctor=one_step("jobs", "call protect(app)", "jobs")._replace(oldest=OLDEST),
        started_by=(),
    )
]
