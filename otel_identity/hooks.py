"""Hooks through which integrations give the core library-specific behaviour.

An integration's hooks apply once its library is imported, with or without `instrument()`.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

# For each library module that has not been seen yet, the function that loads its integration.
unloaded: dict[str, Callable[[], object]] = {}

_UNLOADED = unloaded.keys()


def load_integrations() -> None:
    """Load the integration of each library that has been imported."""
    while ready := [each for each in unloaded.copy().items() if each[0] in sys.modules]:
        for module, load in ready:
            load()
            # Remove it only now, or another thread could use a hook before it is registered.
            unloaded.pop(module, None)


class Hook(Generic[T]):
    """An extension point. Iterating over it yields the values that integrations registered."""

    def __init__(self) -> None:
        self._answers: tuple[T, ...] = ()

    def __iter__(self) -> Iterator[T]:
        if not _UNLOADED.isdisjoint(sys.modules.keys()):
            load_integrations()
        return iter(self._answers)

    def answer(self, value: T) -> "Answer[T]":
        """Pair `value` with this hook, for use in an `Integration`'s `hooks`."""
        return Answer(self, value)


class Answer(NamedTuple, Generic[T]):
    hook: Hook[T]
    value: T

    def add(self) -> None:
        self.hook._answers += (self.value,)

    def remove(self) -> None:
        answers = list(self.hook._answers)
        answers.remove(self.value)
        self.hook._answers = tuple(answers)
