"""What `protect` patches in Celery.

Signals cannot replace these patches: Celery ignores what a receiver raises, and sends none before
it publishes for a duplicate or for a lost task. An application's classes are never subclassed, as
that would run their `__init_subclass__` and metaclass again, and change `type(self)`.

This module is loaded before Celery, so its imports must not import Celery at module level.
"""

from otel_identity.extension import Patch
from otel_identity.extension.declarations import BuiltIn, one_step
from otel_identity.integrations.celery import _requests, _tasks

OLDEST = "5.7"

INTEGRATIONS = [
    BuiltIn(
        "celery",
        distribution="celery",
        tested=f">={OLDEST},<5.8",
        patches=[
            Patch("celery.app.trace:task_has_custom", _tasks.check_seal_first, protects="security"),
            Patch("celery.app.task:Task.__trace__", _tasks.trace_as_sender, protects="security"),
            Patch("celery.app.task:Task.apply", _tasks.apply_as_caller, protects="security"),
            Patch(
                "celery.worker.request:Request.__init__",
                _requests.end_as_sender,
                protects="security",
            ),
        ],
        on_import={"celery.worker.request": _requests.require_methods},
        doctor=one_step("jobs", "call protect(app)", "guides/jobs")._replace(oldest=OLDEST),
        started_by=(),
        outlasts_uninstrument=True,
    )
]
