"""Ask about a library's classes without importing it."""

import sys


def is_instance(value: object, module: str, name: str) -> bool:
    """A module that was never imported has made no objects."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
