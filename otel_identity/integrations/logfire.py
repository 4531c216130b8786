"""Logfire: keep the ids on its spans, and keep a dependency's user after Logfire's span ends."""

from collections.abc import Awaitable, Callable
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import one_step
from otel_identity.inbound.request import OPEN, current_request
from otel_identity.session.work import attach_user, bound_user
from otel_identity.telemetry import provider

Call = Callable[..., Awaitable[Any]]

_FASTAPI = "logfire._internal.integrations.fastapi:FastAPIInstrumentation"


def _join_new_provider(set_provider: Callable[..., None]) -> Callable[..., None]:
    """Each `logfire.configure()` puts a new SDK provider behind the same global one."""

    def wrapper(proxy: Any, *args: Any, **kwargs: Any) -> None:
        set_provider(proxy, *args, **kwargs)
        provider.join_again(proxy)

    return wrapper


def _around_dependencies(solve: Call) -> Call:
    async def wrapper(self: Any, request: Any, original: Awaitable[Any]) -> Any:
        return await _keep_user(lambda step: solve(self, request, step()), lambda: original)

    return wrapper


def _around_endpoint(run: Call) -> Call:
    async def wrapper(
        self: Any, original_run_endpoint_function: Call, *args: Any, **kwargs: Any
    ) -> Any:
        return await _keep_user(
            lambda step: run(self, step, *args, **kwargs), original_run_endpoint_function
        )

    return wrapper


async def _keep_user(in_span: Callable[[Call], Awaitable[Any]], step: Call) -> Any:
    bound, request = bound_user(), current_request()

    async def watched(*args: Any, **kwargs: Any) -> Any:
        nonlocal bound
        try:
            return await step(*args, **kwargs)
        finally:
            bound = bound_user()

    try:
        return await in_span(watched)
    finally:
        if request is not None and request.stage is OPEN and bound_user() is not bound:
            attach_user(bound)


INTEGRATIONS = [
    Integration(
        "logfire",
        distribution="logfire",
        tested=">=6.2,<6.3",
        patches=[
            Patch(
                "logfire._internal.tracer:ProxyTracerProvider.set_provider",
                _join_new_provider,
                protects="telemetry",
            ),
            Patch(f"{_FASTAPI}.solve_dependencies", _around_dependencies, protects="propagation"),
            Patch(f"{_FASTAPI}.run_endpoint_function", _around_endpoint, protects="propagation"),
        ],
        doctor=one_step("tracer", "to show the ids, add a scrubbing callback", "libraries/tracers"),
    )
]
