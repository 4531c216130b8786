"""Whether a replacement can handle every call that the original could."""

import inspect
from inspect import Parameter, Signature
from typing import Any

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = {Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD}


def mismatch(original: Any, replacement: Any) -> str | None:
    """Why it cannot, as the end of a sentence about the original."""
    if not callable(replacement):
        return None
    if not callable(original):
        return "is no longer a function"
    try:
        theirs = inspect.signature(original)
        ours = inspect.signature(replacement, follow_wrapped=False)
    except Exception:
        return None  # A built-in may have no signature, and annotations may not evaluate.
    # Taking anything is the mark of another library's wrapper, which hides the real signature.
    is_hidden = _variadic(theirs) == _VARIADIC
    if not _takes_its_calls(ours, theirs, is_hidden) or _has_moved(ours, theirs):
        return f"now takes ({', '.join(map(_name, theirs.parameters.values()))})"
    if inspect.iscoroutinefunction(replacement) and not (is_hidden or _is_async(original)):
        return "is no longer async"
    return None


def _takes_its_calls(ours: Signature, theirs: Signature, is_hidden: bool) -> bool:
    if not (is_hidden or _variadic(theirs) <= _variadic(ours)):
        return False
    longest = list(theirs.parameters.values())
    shortest = [each for each in longest if each.default is each.empty]
    bind = ours.bind_partial if is_hidden else ours.bind
    try:
        for call in (longest, shortest):
            keywords = {each.name: None for each in call if each.kind is Parameter.KEYWORD_ONLY}
            bind(*(None for each in call if each.kind in _POSITIONAL), **keywords)
    except TypeError:
        return False
    return True


def _has_moved(ours: Signature, theirs: Signature) -> bool:
    """Whether the replacement would take one argument for another. Only a shared name can tell."""
    order = [each.name for each in theirs.parameters.values() if each.kind in _POSITIONAL]
    return any(
        each.name in order and order.index(each.name) != position
        for position, each in enumerate(ours.parameters.values())
        if each.kind in _POSITIONAL
    )


def _variadic(signature: Signature) -> set[Any]:
    return {each.kind for each in signature.parameters.values()} & _VARIADIC


def _is_async(function: Any) -> bool:
    innermost = inspect.unwrap(function, stop=inspect.iscoroutinefunction)
    # An object that can be called does not say what it returns.
    return inspect.iscoroutinefunction(innermost) or not inspect.isfunction(innermost)


def _name(parameter: Parameter) -> str:
    return str(parameter.replace(default=parameter.empty, annotation=parameter.empty))
