"""Run each call of a function as a unit of work, whatever kind of function it is."""

import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from functools import partial
from typing import Any

from otel_identity.session.work import Block

Function = Callable[..., Any]


def in_block(function: Function, block_for: Callable[..., Block]) -> Function:
    """A function of the same kind. `block_for` gets the arguments of each call.

    A generator is inside its block during each step, and never between steps.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        with block_for(*args, **kwargs):
            result = function(*args, **kwargs)
        # A decorator may hide the kind of function that it wraps.
        if inspect.iscoroutine(result):
            return _awaited(result, block_for(*args, **kwargs))
        if inspect.isgenerator(result):
            return _stepped(result, block_for(*args, **kwargs))
        if inspect.isasyncgen(result):
            return _stepped_async(lambda: result, lambda: block_for(*args, **kwargs))()
        return result

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        with block_for(*args, **kwargs):
            return await function(*args, **kwargs)

    def generate(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        return (yield from _stepped(function(*args, **kwargs), block_for(*args, **kwargs)))

    if inspect.iscoroutinefunction(function):
        return call_async
    if inspect.isasyncgenfunction(function):
        return _stepped_async(function, block_for)
    return generate if inspect.isgeneratorfunction(function) else call


async def _awaited(work: Awaitable[Any], block: Block) -> Any:
    with block:
        return await work


def _stepped(steps: Generator[Any, Any, Any], block: Block) -> Generator[Any, Any, Any]:
    step = partial(steps.send, None)
    try:
        while True:
            with block.turn():
                try:
                    item = step()
                except StopIteration as stop:
                    return stop.value
            try:
                step = partial(steps.send, (yield item))
            except BaseException as error:
                step = partial(steps.throw, error)
    finally:
        block.end()


def _stepped_async(function: Function, block_for: Callable[..., Block]) -> Function:
    # Async generators have no `yield from`, so the loop itself must be the wrapper.
    async def generate(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        steps, block = function(*args, **kwargs), block_for(*args, **kwargs)
        step = partial(steps.asend, None)
        try:
            while True:
                with block.turn():
                    try:
                        item = await step()
                    except StopAsyncIteration:
                        return
                try:
                    step = partial(steps.asend, (yield item))
                except BaseException as error:
                    step = partial(steps.athrow, error)
        finally:
            block.end()

    return generate
