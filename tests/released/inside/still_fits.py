"""Every call that the release's signatures allowed is still allowed, and has the same defaults.

The release's own tests pin them exactly, and so fail on each addition.
"""

import ast
import builtins
import pkgutil
from importlib import metadata

import pytest

from tests.test_public_api import API, ENTRY_POINTS, EXTRAS, signature

NAMES = {f"{module}:{name}": text for module in API for name, text in API[module].items()}


def parameters(text):
    """The names that can be passed by position, and each name's default, or None."""
    found = ast.parse(f"def function{text.removeprefix('async ')}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults + found.kw_defaults
    pairs = zip(found.args + found.kwonlyargs, defaults, strict=True)
    named = {each.arg: default and ast.unparse(default) for each, default in pairs}
    starred = {"*": found.vararg, "**": found.kwarg}
    named |= {stars: "()" for stars, given in starred.items() if given}
    return [each.arg for each in found.args], named


@pytest.mark.parametrize("name", NAMES)
def test_a_released_call_still_fits(name):
    value, then = pkgutil.resolve_name(name), NAMES[name]
    if kind := getattr(builtins, then, None):
        assert issubclass(value, kind) if isinstance(value, type) else isinstance(value, kind)
        return
    now = signature(value)
    (order_then, named_then), (order_now, named_now) = parameters(then), parameters(now)
    assert now.startswith("async ") == then.startswith("async ")
    assert order_now[: len(order_then)] == order_then
    assert "*" not in named_then or order_now == order_then
    assert named_then.keys() <= named_now.keys()
    for parameter, default in named_now.items():
        if parameter not in named_then:
            assert default, f"{parameter} is new, and has no default"
        elif named_then[parameter]:
            assert default == named_then[parameter], parameter


def test_no_entry_point_or_extra_is_gone():
    installed = metadata.distribution("otel-identity")
    assert ENTRY_POINTS <= {(each.group, each.name) for each in installed.entry_points}
    assert set(EXTRAS) <= set(installed.metadata.get_all("Provides-Extra"))
