"""aiojobs: a job runs as the user who spawned it."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice
from otel_identity.session.carrying import carry


def _carry_job(spawn: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """Keep the spawner's user. A queued job would inherit the user of the job that ran before."""

    async def wrapper(self: Any, coro: Any, *args: Any, **kwargs: Any) -> Any:
        return await spawn(
            self, carry(coro) if inspect.iscoroutine(coro) else coro, *args, **kwargs
        )

    return wrapper


INTEGRATIONS = [
    Integration(
        "aiojobs",
        distribution="aiojobs",
        tested=">=1.4,<1.5",
        patches=[Patch("aiojobs:Scheduler.spawn", _carry_job, protects="security")],
        doctor=Advice("jobs"),
    )
]
