"""Track the apps passed to `protect`. The patches are process-wide, but skip other apps."""

from typing import Any
from weakref import WeakValueDictionary

from otel_identity import settings
from otel_identity.extension import patcher
from otel_identity.integrations.celery._attributes import require

_protected: WeakValueDictionary[int, Any] = WeakValueDictionary()


def add(app: Any) -> None:
    # `app.tasks` is the same registry, but asking for it finalizes the app.
    if "celery" not in settings.current().skip:
        require(app, "_tasks")
    patcher.enable("celery")
    _protected[id(app)] = app


def is_protected(task: Any) -> bool:
    """Return whether `task` belongs to a protected app.

    `task.app` is unreliable: if two apps use one task class, it is the app that bound it last.
    """
    # Both are copied, because another thread may be adding an app or a task.
    apps = (each() for each in _protected.valuerefs())
    return any(app is not None and task in tuple(app._tasks.values()) for app in apps)
