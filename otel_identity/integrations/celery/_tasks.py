"""Run a task as its user. A tracer is Celery's name for the function that runs one task."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from otel_identity.integrations.celery import _running
from otel_identity.integrations.celery._apps import is_protected
from otel_identity.integrations.celery._attributes import of_its_class, unsupported
from otel_identity.integrations.celery._messages import Message, handling
from otel_identity.session.work import current_binding

_HOOK, _TRACER = "before_start", "__trace__"
_HOOKED = "_otel_identity_hooked"


@dataclass(frozen=True, eq=False)
class _BeforeStart:
    """Verifies the seal. It is set on the task instance, as a hook need not call `super()`."""

    task: Any
    replaced: Callable[..., Any] | None  # what the application had set on the task itself

    def __call__(self, task_id: str, *args: Any, **kwargs: Any) -> Any:
        _running.begin(self.task, task_id)
        return (self.replaced or of_its_class(self.task, _HOOK))(task_id, *args, **kwargs)


@dataclass(frozen=True, eq=False)
class _Tracer:
    """Binds the user around Celery's tracer, which publishes tasks outside every public hook.

    The tracer sends the tasks that follow a duplicate, and the errbacks of a result that could not
    be stored.
    """

    task: Any
    trace: Callable[..., Any]

    def __call__(self, uuid: str, args: Any, kwargs: Any, request: Any = None) -> Any:
        message = Message(self.task.name, uuid, request or {})
        message.may_be_duplicate = True
        with handling(message, message.binding()):
            return self.trace(uuid, args, kwargs, request)


def check_seal_first(has_custom: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """Install our `before_start` hook whenever Celery builds a tracer.

    Celery calls `task_has_custom` just before it reads `before_start`, so a hook that was assigned
    after `protect` cannot replace the seal check.
    """

    def wrapper(task: Any, attr: str) -> Any:
        if attr != _HOOK or not is_protected(task):
            return has_custom(task, attr)
        own = vars(task)
        hook = own.get(_HOOK)
        if not (isinstance(hook, _BeforeStart) and hook.task == task):
            own[_HOOK] = _BeforeStart(task, hook)
        if not isinstance(task.before_start, _BeforeStart):
            _check_before_property(type(task))
        own[_HOOKED] = True
        return True

    return wrapper


def _check_before_property(kind: type) -> None:
    """Wrap a `before_start` property on its class, as it would hide our instance attribute."""
    owner = next(each for each in kind.__mro__ if _HOOK in vars(each))
    original = vars(owner)[_HOOK]

    def read(task: Any) -> Any:
        hook = original.__get__(task, type(task))
        return _BeforeStart(task, hook) if is_protected(task) else hook

    setattr(owner, _HOOK, property(read, original.__set__, getattr(original, "__delete__", None)))


def trace_as_sender(default: Any) -> property:
    """Return a property that replaces `Task.__trace__`, which a pool calls for each message."""

    def read(task: Any) -> Any:
        tracer = vars(task).get(_TRACER, default)
        if tracer is None or isinstance(tracer, _Tracer) or not is_protected(task):
            return tracer
        from celery.app.trace import build_tracer

        # A pool child builds its tracers before `worker_process_init`, from the hooks it had then.
        write(task, build_tracer(task.name, task, app=task.app))
        return vars(task)[_TRACER]

    def write(task: Any, tracer: Any) -> None:
        if tracer is not None and is_protected(task):
            if _HOOKED not in vars(task):
                raise unsupported("does not ask task_has_custom about before_start")
            tracer = _Tracer(task, tracer)
        vars(task)[_TRACER] = tracer

    def delete(task: Any) -> None:
        vars(task).pop(_TRACER, None)

    return property(read, write, delete)


def apply_as_caller(apply: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_protected(self):
            return apply(self, *args, **kwargs)
        with handling(None, current_binding()):
            return apply(self, *args, **kwargs)

    return wrapper
