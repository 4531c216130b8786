"""Hand each operation's caller to the worker, which otherwise keeps its start-up context."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from typing import Any, Self, TypeVar, cast

from fasta2a.broker import Broker, TaskOperation
from fasta2a.event_bus import EventBus
from fasta2a.schema import StreamResponse, TaskIdParams, TaskSendParams
from fasta2a.storage import Storage
from opentelemetry import context

from otel_identity.integrations.fasta2a._handoff import Handoff
from otel_identity.integrations.fasta2a._refusals import refused_status
from otel_identity.integrations.fasta2a._storage import OwnedStorage
from otel_identity.propagation import replies
from otel_identity.session import with_binding

ContextT = TypeVar("ContextT")


def protect(storage: Storage[ContextT], broker: Broker) -> tuple[Storage[ContextT], Broker]:
    """Wrap both. Give the results to the application and to its worker, in every process."""
    owned = storage if isinstance(storage, OwnedStorage) else OwnedStorage(storage)
    return owned, broker if isinstance(broker, _UserBroker) else _UserBroker(broker, owned)


class _UserBroker(Broker):
    def __init__(self, inner: Broker, storage: OwnedStorage) -> None:
        super().__init__(event_bus=_RefusingEventBus(inner.event_bus))
        self._inner = inner
        self._storage = storage
        self._handoff = Handoff()

    async def __aenter__(self) -> Self:
        await self._inner.__aenter__()
        return self

    async def __aexit__(self, exc_type: Any, exc_value: Any, traceback: Any) -> None:
        await self._inner.__aexit__(exc_type, exc_value, traceback)

    async def run_task(self, params: TaskSendParams) -> None:
        with self._handoff.sending("run", params) as stamped:
            await self._inner.run_task(stamped)

    async def cancel_task(self, params: TaskIdParams) -> None:
        # fasta2a loads the task only after this call, and an unknown id can kill the worker.
        if await self._storage.load_task(params["id"]) is not None:
            with self._handoff.sending("cancel", params) as stamped:
                await self._inner.cancel_task(stamped)

    def receive_task_operations(self) -> AsyncIterator[TaskOperation]:
        return _Operations(self._inner.receive_task_operations(), self._handoff)


class _Operations(AsyncIterator[TaskOperation]):
    """Leaves each operation's user bound in the worker until it asks for the next.

    Not a generator: one that is abandoned is closed in another context, where it cannot unbind.
    """

    def __init__(self, operations: AsyncIterator[TaskOperation], handoff: Handoff) -> None:
        self._operations = operations
        self._handoff = handoff
        self._idle = with_binding(None)

    async def __anext__(self) -> TaskOperation:
        context.attach(self._idle)
        operation: Any = await anext(self._operations)
        params, ctx = self._handoff.receive(operation["operation"], operation["params"], self._idle)
        context.attach(ctx)
        replies.current.set(replies.Replies())
        return cast("TaskOperation", {**operation, "params": params})


class _RefusingEventBus(EventBus):
    """Tells a streaming client of a refusal, where the worker would say `failed`."""

    def __init__(self, inner: EventBus) -> None:
        self._inner = inner

    def subscribe(self, task_id: str) -> AbstractAsyncContextManager[Any]:  # type: ignore[override]
        return self._inner.subscribe(task_id)

    async def emit(self, task_id: str, event: StreamResponse) -> None:
        update = event.get("status_update")
        if update and update["status"]["state"] == "failed" and (status := refused_status()):
            event = StreamResponse(status_update={**update, "status": status})
        await self._inner.emit(task_id, event)

    async def close(self, task_id: str) -> None:
        await self._inner.close(task_id)
