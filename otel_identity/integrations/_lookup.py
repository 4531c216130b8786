"""Ask about a library's classes without importing it."""

import sys


def is_instance(value: object, module: str, name: str) -> bool:
    """Return whether `value` is an instance of `module.name`. False if `module` is not imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
