"""APScheduler: a job runs with no user, unless the application wraps it with `carry`."""

from otel_identity.extension import Integration, shared_worker
from otel_identity.extension.declarations import Advice

INTEGRATIONS = [
    Integration(
        "apscheduler",
        distribution="apscheduler",
        tested=">=3.11,<3.12",
        patches=[
            # Every kind of scheduler starts its due jobs here, in the context of whoever started
            # it or last added a job.
            shared_worker("apscheduler.schedulers.base:BaseScheduler._process_jobs", versions="<4")
        ],
        doctor=Advice("jobs", note="a job has no user unless you wrap it with carry()"),
    )
]
