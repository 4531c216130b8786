"""Set an application up, in producers, workers and pool children."""

import sys
import traceback
from typing import Any

from celery import Celery, signals

from otel_identity import jobs
from otel_identity.integrations.celery import _apps, _messages, _running
from otel_identity.telemetry import shutdown

_SET_UP_BY = "_otel_identity_set_up_by"


def protect(app: Celery) -> Celery:
    """Make each of the app's tasks run as the user who queued it, and return `app`.

    Call this where the app is created, so that it runs in both producers and workers.
    """
    jobs.require_signing_key("Celery")
    _install(app)
    # A spawned pool child runs an unpickled copy of the app, and a copy calls its fix-ups.
    app.fixups = {*app.fixups, f"{__name__}:{_install.__name__}"}
    setattr(app, _SET_UP_BY, _modules_being_imported())
    return app


def _install(app: Celery) -> None:
    _apps.add(app)
    signals.before_task_publish.connect(_messages.seal_outgoing)
    signals.task_postrun.connect(_running.end)
    signals.worker_init.connect(_include_set_up)
    # A pool child exits with `os._exit` and a worker restarts with `exec`. Both skip `atexit`.
    signals.worker_process_shutdown.connect(_flush)
    signals.worker_shutdown.connect(_flush)


def _modules_being_imported() -> list[str]:
    """List the modules being imported, outermost first. Spawning imports `__main__` by itself."""
    frames = [frame for frame, _ in traceback.walk_stack(None)]
    names = [f.f_globals.get("__name__") for f in frames if f.f_code.co_name == "<module>"]
    return [name for name in reversed(names) if name in sys.modules and name != "__main__"]


def _include_set_up(sender: Any, **_: Any) -> None:
    """Have spawned children import the set-up modules, or they would miss `instrument()`."""
    if modules := getattr(sender.app, _SET_UP_BY, None):
        sender.app.conf.include = tuple(dict.fromkeys([*modules, *sender.app.conf.include]))


def _flush(**_: Any) -> None:
    shutdown.flush_before_exit()
