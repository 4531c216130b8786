"""A pytest plug-in, run in an unpacked release: it leaves tests out, and records why."""

import dis
import inspect
import json
import os
import re
from functools import cache
from pathlib import Path

import private_names
import pytest
from private_names import OWNER, USES, Placeholder

HERE = Path(__file__).parent
LISTED = json.loads((HERE / "listed.json").read_text())
PRIVATE = "uses a private name"
PEER = "needs a peer"
TOOLS = "tests the release's benchmarks, fuzzer or test runner"
_IMPORTS_TOOLS = re.compile(r"^(from|import) (benchmarks|fuzz|tests\.support\.warm_start)\b", re.M)
_PREFIX = "left out: "


def reason(cause, detail=""):
    return _PREFIX + json.dumps([cause, detail.removeprefix("otel_identity.")])


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests():
    """Each peer is asked for through `need`. The answer must not depend on what is installed."""
    from tests.support import peers, servers

    def need(found, what):
        return found if what == "git" else pytest.skip(reason(PEER, what))

    peers.need = need
    # A deadline only stops a hang, and the releases' own are short for a busy machine.
    servers.wait_for.__defaults__ = servers.eventually.__defaults__ = (300,)


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        USES.touch()
        config.pluginmanager.register(Results())


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    private_names.collecting = True
    try:
        return (yield)
    finally:
        private_names.collecting = False


def pytest_collection_modifyitems(items):
    for item in items:
        if why := reason_before_running(item):
            item.add_marker(pytest.mark.skip(why), append=False)


def reason_before_running(item):
    if cause := LISTED.get(item.nodeid) or LISTED.get(item.nodeid.partition("[")[0]):
        return reason(cause)
    if imports_tools(item.path):
        return reason(TOOLS)
    if item.get_closest_marker("browser"):
        return reason(PEER, "chromium")
    # `except` and `is` use a placeholder without asking it, so look at what the test names.
    function = inspect.unwrap(item.function)
    values = [vars(item.module).get(name) for name in names_in(function.__code__)]
    values += item.callspec.params.values() if hasattr(item, "callspec") else ()
    # Cases that were to be picked from a private table may have come to none.
    if any("empty parameter" in mark.kwargs.get("reason", "") for mark in item.iter_markers()):
        values = [*vars(item.module).values()]
    for value in placeholders_in(values):
        if not has_substitutes(value):
            return reason(PRIVATE, value.private_name)
    return None


def placeholders_in(value):
    if isinstance(value, Placeholder):
        yield value
    elif isinstance(value, list | tuple | set | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from placeholders_in(each)


def has_substitutes(module):
    return any(name.startswith(f"{module.private_name}.") for name in private_names.SUBSTITUTES)


@cache
def imports_tools(path):
    return _IMPORTS_TOOLS.search(path.read_text())


def names_in(code):
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for inner in filter(inspect.iscode, code.co_consts):
        yield from names_in(inner)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    os.environ[OWNER] = item.nodeid
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    """What a shared fixture does, or a process that it starts, counts for each of its tests."""
    if fixturedef.scope == "function":
        return (yield)
    test, os.environ[OWNER] = os.environ[OWNER], owner_name(fixturedef)
    try:
        return (yield)
    finally:
        os.environ[OWNER] = test


def owner_name(fixturedef):
    return f"{fixturedef.baseid} fixture {fixturedef.argname}"


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    fixtures = item._fixtureinfo.name2fixturedefs.values()
    owners = {item.nodeid, *(owner_name(each) for same_name in fixtures for each in same_name)}
    if report.failed or report.when == "call":
        for owner, name in private_names.noted_uses():
            if owner in owners:
                report.outcome = "skipped"
                report.longrepr = str(item.path), 0, reason(PRIVATE, name)
                break
    return report


class Results:
    """Writes each test's outcome: passed, failed, left out (with a cause), or skipped by itself."""

    def __init__(self):
        self.tests = {}

    def pytest_runtest_logreport(self, report):
        result = {"outcome": report.outcome}
        if report.skipped:
            text = getattr(report, "wasxfail", None) or report.longrepr[2]
            result["detail"] = text
            if _PREFIX in text:
                cause, detail = json.loads(text.partition(_PREFIX)[2])
                result = {"outcome": "left out", "cause": cause, "detail": detail}
        if report.failed:
            self.tests[report.nodeid] = result
        elif report.skipped or report.when == "call":
            self.tests.setdefault(report.nodeid, result)

    def pytest_collectreport(self, report):
        if not report.passed:
            self.pytest_runtest_logreport(report)

    def pytest_sessionfinish(self):
        (HERE / "results.json").write_text(json.dumps(self.tests))
