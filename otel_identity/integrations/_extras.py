"""Name the extra when an integration's library is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This integration needs {error.name}. Install the extra: otel-identity[{extra}]",
            name=error.name,
        ) from error
