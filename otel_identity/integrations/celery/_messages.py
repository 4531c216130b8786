"""The seal in a task's message: put there when it is published, and opened when it is handled."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from opentelemetry.context import Context, get_current

from otel_identity import jobs, notices
from otel_identity.errors import Reason, SealError
from otel_identity.session.binding import Binding
from otel_identity.session.outliving import calling_binding
from otel_identity.session.work import Block
from otel_identity.tokens import seals
from otel_identity.tokens.jwks import KeysPendingError

_HEADER = "otel_identity_seal"
_UNSEALED = "unsealed"  # No release opens it.


class Message:
    """A received message, with the verdict on its seal: a `record`, an `error`, or neither."""

    record: seals.Sealed | None = None
    error: Exception | None = None
    # Whether Celery may yet find that the task has succeeded before, and only send what follows.
    may_be_duplicate = False

    def __init__(self, name: str, task_id: str, fields: dict[str, Any]) -> None:
        self.job_id = job_id(name, task_id)
        headers = fields.get("headers")
        self.sealed = fields.get(
            _HEADER, headers.get(_HEADER) if isinstance(headers, dict) else None
        )
        if self.sealed is None:
            return
        if self.sealed == _UNSEALED:
            detail = "its producer could not seal the user, and has logged why"
            self.error = SealError(Reason.MISSING, detail)
            return
        try:
            self.record = seals.read(self.sealed, self.job_id)
        except KeysPendingError as error:
            self.error = SealError(error.reason, error.detail)
        except Exception as error:  # Raised here, it would stop the worker and not the task.
            self.error = error

    def binding(self) -> Binding | None:
        return None if self.record is None else jobs.binding_for(self.record)

    def hands_refusal_to(self, job: str) -> bool:
        """With no seal, a retry or a next link would run with no user. An errback is meant to."""
        from celery import current_task

        follows = self.may_be_duplicate and not current_task
        return self.error is not None and (job == self.job_id or follows)


class Handling(NamedTuple):
    message: Message | None  # An eager call has none.
    context: Context  # as it was before any of Celery's signals


current: ContextVar[Handling | None] = ContextVar("otel_identity_celery", default=None)


@contextmanager
def handling(
    message: Message | None, binding: Binding | None, base: Context | None = None
) -> Iterator[None]:
    """Around all that Celery does for one task. Nothing that is attached inside is left behind."""
    with Block(binding, base):
        token = current.set(Handling(message, get_current()))
        try:
            yield
        finally:
            current.reset(token)


def job_id(name: str, task_id: str) -> str:
    return f"celery {name} {task_id}"


def seal_outgoing(sender: str, headers: dict[str, Any], body: Any, **_: Any) -> None:
    headers.pop(_HEADER, None)  # A retry copies the last message's headers.
    job = job_id(sender, headers.get("id") or body["id"])  # Protocol 1 has it in the body.
    binding, around = calling_binding(), current.get()
    if binding and binding.identity:
        try:
            headers[_HEADER] = jobs.seal(job)
        except Exception as error:
            # Celery would only log it, and send the task with no user.
            headers[_HEADER] = _UNSEALED
            text = "A %s task will fail unrun, because its user cannot be sealed: %s"
            notices.warn("celery unsealed", text, sender, error)
    elif around and around.message and around.message.hands_refusal_to(job):
        headers[_HEADER] = around.message.sealed
