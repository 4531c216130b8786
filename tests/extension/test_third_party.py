"""An integration that somebody else ships, written on the public names alone."""

import asyncio
import gc
import importlib
import inspect
import os
import subprocess
import sys
import threading
from functools import partial
from importlib.machinery import PathFinder
from unittest import mock

import httpx
import pytest

from otel_identity import (
    AuthMiddleware,
    AuthRequiredError,
    ConfigurationError,
    as_refusal,
    get_user_id,
    instrument,
    uninstrument,
    user_session,
)
from otel_identity.extension import Integration, Patch, register, shared_worker
from tests.support.peers import ROOT

BUS = """
class Client:
    def send(self, message):
        return message
"""
PLUGIN = """
from otel_identity.extension import Integration, Patch

def shout(original):
    return lambda self, message: original(self, message).upper()

integration = Integration(
    "acme-bus", distribution="acme-bus", tested=">=1.2,<3",
    patches=[Patch("acme_bus:Client.send", shout, protects="security")],
)
"""


def sign(original):
    def send(self, message):
        return f"{original(self, message)} from {get_user_id()}"

    return send


def acme(*patches, target="acme_bus:Client.send", protects="security", **options):
    patches = patches or [Patch(target, sign, protects=protects)]
    return Integration(
        "acme-bus", distribution="acme-bus", tested=">=1.2,<3", patches=patches, **options
    )


def sent(module="acme_bus"):
    with user_session("alice"):
        return importlib.import_module(module).Client().send("hi")


@pytest.mark.parametrize("order", ["RIL", "RLI", "IRL", "ILR", "LRI", "LIR"])
def test_registering_instrumenting_and_importing_work_in_any_order(site, order):
    site({"acme_bus.py": BUS})
    steps = {"R": lambda: register(acme()), "I": instrument, "L": lambda: __import__("acme_bus")}
    for step in order:
        steps[step]()
        assert ("acme_bus" in sys.modules) == ("L" in order[: order.index(step) + 1])
    assert sent() == "hi from alice"
    instrument(skip=["acme-bus"])
    assert sent() == "hi"
    instrument(skip=[])
    assert sent() == "hi from alice"
    uninstrument()
    assert sent() == "hi"


def test_an_entry_point_is_found(site):
    site({"acme_bus.py": BUS, "acme_plugin.py": PLUGIN}, entry_point="acme_plugin:integration")
    instrument()
    assert sent() == "HI"


@pytest.mark.parametrize("plugin", ["1 / 0", "integration = 7", "import acme_plugin.gone"])
def test_a_broken_entry_point_fails_at_start_up_until_it_is_skipped(site, plugin):
    site({"acme_plugin/__init__.py": plugin}, entry_point="acme_plugin:integration")
    with pytest.raises(ConfigurationError, match=r"skip=\['acme-bus'\]"):
        instrument()
    instrument(skip=["acme-bus"])


def test_an_entry_point_whose_library_is_missing_is_passed_over(site, logs):
    site({"acme_plugin.py": "import acme_absent"}, entry_point="acme_plugin:integration")
    instrument()
    assert "needs acme_absent" in logs.text


@pytest.mark.parametrize(
    "declare",
    [
        lambda: Patch("acme_bus.Client.send", sign, protects="security"),
        lambda: Patch("acme_bus:send", "module:sign", protects="security"),
        lambda: Patch("acme_bus:send", sign, protects="speed"),
        lambda: Patch("acme_bus:send", sign, protects="security", versions="1.2 to 3"),
        lambda: Integration("a,b", distribution="acme-bus", tested=""),
        lambda: Integration("acme", distribution="acme-bus", tested="new"),
        lambda: Integration("acme", distribution="acme-bus", tested="", patches=[sign]),
        lambda: register(Integration("httpx", distribution="httpx", tested="")),
    ],
)
def test_a_wrong_declaration_is_a_configuration_error(declare):
    with pytest.raises(ConfigurationError):
        declare()


@pytest.mark.parametrize(
    ("signature", "fits"),
    [
        ("def send(client, text)", True),
        ("def send(*args, **kwargs)", True),
        ("def send(self)", False),
        ("def send(self, message, priority)", False),
        ("def send(self, message, *, priority=0)", False),
        ("def send(self, message=None)", False),
        ("def send(self, *messages)", False),
        ("def send(message, self)", False),
    ],
)
def test_a_signature_fits_if_the_wrapper_can_take_each_of_its_calls(site, signature, fits):
    site({"acme_bus.py": f"class Client:\n    {signature}: return 'hi'"})
    register(acme())
    instrument()
    if fits:
        assert sent() == "hi from alice"
        return
    with pytest.raises(ConfigurationError, match="now takes"):
        sent()


def test_an_async_wrapper_does_not_fit_a_function_that_is_no_longer_async(site):
    async def send(self, message): ...

    site({"acme_bus.py": BUS})
    register(acme(Patch("acme_bus:Client.send", lambda _: send, protects="security")))
    instrument()
    with pytest.raises(ConfigurationError, match="no longer async"):
        sent()


def test_static_and_class_methods_stay_what_they_are(site):
    site(
        {
            "acme_bus.py": """
            class Client:
                @staticmethod
                def one(first, message): return message
                @classmethod
                def two(cls, message): return cls.__name__
            class Child(Client): ...
            """
        }
    )
    register(
        acme(*(Patch(f"acme_bus:Client.{n}", sign, protects="security") for n in ("one", "two")))
    )
    instrument()
    child = importlib.import_module("acme_bus").Child()
    assert (child.one(1, "hi"), child.two("hi")) == ("hi from None", "Child from None")


@pytest.mark.parametrize(
    "statement", ["import acme_bus", "from acme_bus.moved import Client", "import acme_bus.moved"]
)
def test_a_module_that_has_moved_fails_every_kind_of_import_every_time(site, statement):
    site({"acme_bus/__init__.py": "from acme_bus import moved", "acme_bus/moved.py": BUS})
    register(acme(target="acme_bus.client:Client.send"))
    instrument()
    for _ in range(3):
        with pytest.raises(ConfigurationError, match=r"acme-bus 1\.4: acme_bus.client.Client.send"):
            exec(statement)
    instrument(skip=["acme-bus"])
    assert sent("acme_bus.moved") == "hi"


def test_for_a_library_that_is_imported_already_each_instrument_fails_and_changes_nothing(site):
    site({"acme_bus.py": "class Client: ..."})
    importlib.import_module("acme_bus")
    register(acme())
    before = threading.Thread.start
    for _ in range(2):
        with pytest.raises(ConfigurationError, match="is gone"):
            instrument()
    assert threading.Thread.start is before


@pytest.mark.parametrize(("version", "expected"), [("1.9", "hi"), ("2.0rc1", "hi from alice")])
def test_a_patch_is_only_for_its_versions(site, version, expected):
    site({"acme_bus.py": BUS}, version)
    gone = Patch("acme_bus:Client.old", sign, protects="security", versions="<1")
    register(acme(gone, Patch("acme_bus:Client.send", sign, protects="security", versions=">=2")))
    instrument()
    assert sent() == expected


PACKAGE = {"acme_bus/__init__.py": BUS, **{f"acme_bus/part{n}.py": "" for n in range(6)}}


@pytest.mark.parametrize("own", [BUS, "NAME = 'ours'"])
def test_an_applications_own_package_of_that_name_is_left_alone(site, own, logs):
    site(PACKAGE)
    site({"acme_bus/__init__.py": own}, version=None)
    register(acme())
    instrument()
    module = importlib.import_module("acme_bus")
    assert getattr(module, "NAME", None) == "ours" or sent() == "hi"
    assert "acme" not in logs.text


def test_with_no_such_distribution_a_package_that_has_no_target_is_left_alone(site):
    site({"acme_bus.py": "NAME = 'ours'"}, version=None)
    register(acme())
    instrument()
    assert importlib.import_module("acme_bus").NAME == "ours"


def test_a_copy_of_the_library_is_the_library(site):
    site(PACKAGE)
    site({**PACKAGE, "acme_bus/__init__.py": "class Client: ..."}, version=None)
    register(acme())
    instrument()
    with pytest.raises(ConfigurationError, match="is gone"):
        sent()


def test_a_library_that_was_bundled_without_its_metadata_is_still_patched(site):
    site({"acme_bus.py": BUS}, version=None)
    register(acme())
    instrument()
    assert sent() == "hi from alice"


def test_instrument_waits_for_another_threads_import(site):
    site({"acme_bus.py": f"import acme_gate\nacme_gate.wait()\n{BUS}"})
    inside, go_on = threading.Event(), threading.Event()
    sys.modules["acme_gate"] = mock.Mock(wait=lambda: (inside.set(), go_on.wait()))
    register(acme())
    importer = threading.Thread(target=importlib.import_module, args=["acme_bus"])
    importer.start()
    inside.wait()
    # If `instrument()` is slower than this, the test is only easier.
    threading.Timer(0.5, go_on.set).start()
    instrument()
    assert sent() == "hi from alice"
    importer.join()


@pytest.mark.parametrize("undo", [False, True])
def test_repeated_calls_keep_no_garbage(site, undo, monkeypatch):
    def objects_after(count):
        for _ in range(count):
            with mock.patch.object(httpx.Client, "send", autospec=True):
                instrument()
            instrument()
            if undo:
                uninstrument()
        gc.collect()
        return len(gc.get_objects())

    site({"acme_bus.py": BUS})
    register(acme())  # Its library is never imported.
    if undo:  # OpenTelemetry itself keeps a meter for each start of its httpx instrumentor.
        monkeypatch.setenv("OTEL_IDENTITY_SKIP", "httpx-spans")
    settled = objects_after(40)
    assert objects_after(60) - settled < 60


WORKERS = """
import asyncio
from otel_identity import get_user_id

def decorated(function):
    return lambda: function()

def function(): return get_user_id()
async def coroutine(): return await asyncio.create_task(asyncio.to_thread(get_user_id))
def generator():
    echo = yield get_user_id()
    yield echo, get_user_id()
async def async_generator():
    echo = yield get_user_id()
    yield echo, get_user_id()
hidden = decorated(coroutine)
"""


async def test_a_shared_worker_of_any_kind_runs_with_no_user(site):
    site({"acme_bus.py": WORKERS})
    names = ("function", "coroutine", "generator", "async_generator", "hidden")
    register(acme(*(shared_worker(f"acme_bus:{name}") for name in names)))
    instrument()
    bus = importlib.import_module("acme_bus")
    assert inspect.iscoroutinefunction(bus.coroutine)
    assert inspect.isgeneratorfunction(bus.generator)
    assert inspect.isasyncgenfunction(bus.async_generator)
    with user_session("alice"):
        assert bus.function() is None
        assert await asyncio.gather(bus.coroutine(), bus.hidden()) == [None, None]
        steps = bus.generator()
        assert [next(steps), get_user_id(), steps.send(1)] == [None, "alice", (1, None)]
        steps = bus.async_generator()
        assert [await anext(steps), get_user_id()] == [None, "alice"]
        assert await steps.asend(1) == (1, None)
        await steps.aclose()
        assert get_user_id() == "alice"


def test_its_refusals_count_only_from_a_listed_host(site, logs):
    class BusError(Exception):
        pass

    def read(error):
        return (error.args[0], 401, {}) if isinstance(error, BusError) else None

    register(acme(read_refusal=read))
    assert isinstance(as_refusal(BusError("http://localhost/")), AuthRequiredError)
    assert as_refusal(BusError("http://vendor.example/")) is None
    assert as_refusal(BusError()) is None
    assert "raised IndexError" in logs.text


async def test_its_cors_hook_labels_a_401(site, serve, client):
    async def app(scope, receive, send): ...

    def cors(layer, request):
        return (401, [("Access-Control-Allow-Origin", "*")]) if layer is app else None

    register(acme(cors=cors))
    response = await client.get(serve(AuthMiddleware(app)), headers={"origin": "http://page"})
    assert (response.status_code, response.headers["access-control-allow-origin"]) == (401, "*")


def test_doctor_lists_it_and_each_patch_that_does_not_fit(site):
    files = {"acme_bus.py": "class Client: ...", "acme_plugin.py": PLUGIN}
    folder = site(files, "3.1", "acme_plugin:integration")
    code = "from otel_identity.cli import main; raise SystemExit(main(['doctor']))"
    env = {**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
    result = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    text = " ".join(result.stdout.split())
    assert "acme-bus 3.1 covered tested with >=1.2,<3" in text
    assert "FAULT acme-bus: acme_bus.Client.send is gone (security)" in text
    assert result.returncode == 2


def test_a_renamed_option_does_not_fit(site):
    site({"acme_bus.py": "def send(url, meta=None): ..."})
    register(
        acme(Patch("acme_bus:send", lambda _: lambda url, headers=None: 1, protects="security"))
    )
    instrument()
    with pytest.raises(ConfigurationError, match="now takes"):
        sent()


@pytest.mark.parametrize(
    "release", ["from threading import Thread\nclass Client(Thread): ...", "def Client(): ..."]
)
def test_a_method_that_the_library_no_longer_defines_is_gone(site, release):
    site({"acme_bus.py": release})
    register(acme(shared_worker("acme_bus:Client.run")))
    instrument()
    with pytest.raises(ConfigurationError, match="is gone"):
        sent()


@pytest.mark.parametrize(
    "mocking",
    [
        lambda: mock.patch.object(httpx.AsyncClient, "send", autospec=True),
        lambda: mock.patch.object(httpx.AsyncClient, "send", lambda self, request: request),
        lambda: mock.patch("httpx.AsyncClient", partial(httpx.AsyncClient, timeout=1)),
    ],
)
def test_a_mock_is_no_new_release(mocking, logs):
    with mocking():
        instrument()
    assert "cannot patch" not in logs.text


def test_an_import_hook_that_comes_later_does_not_hide_the_library(site, monkeypatch):
    site({"acme_bus.py": BUS, "acme_other.py": ""})
    register(acme())
    instrument()
    finder = mock.Mock(spec=["find_spec"])
    finder.find_spec = lambda name, *_: PathFinder.find_spec(name) if name == "acme_bus" else None
    monkeypatch.setattr(sys, "meta_path", [finder, *sys.meta_path])
    importlib.import_module("acme_other")
    assert sent() == "hi from alice"


def test_a_package_that_puts_an_object_in_its_place_is_patched(site):
    swap = "import sys, types\nsys.modules[__name__] = types.SimpleNamespace(Client=Client)"
    site({"acme_bus.py": BUS + swap})
    importlib.import_module("acme_bus")
    register(acme())
    instrument()
    assert sent() == "hi from alice"


def test_without_metadata_the_newest_tested_release_is_assumed(site):
    site({"acme_bus.py": BUS}, version=None)
    register(acme(Patch("acme_bus:Client.send", sign, protects="security", versions=">=2,<3")))
    instrument()
    assert sent() == "hi from alice"


FORK_DURING_AN_IMPORT = """
import os, sys, threading
import otel_identity
inside = threading.Event()
class Stuck:
    def find_spec(self, name, path=None, target=None):
        if name == "gunicorn":
            return type(sys.__spec__)(name, self)
    def create_module(self, spec): ...
    def exec_module(self, module):
        inside.set(), threading.Event().wait()
sys.meta_path.insert(0, Stuck())
threading.Thread(target=__import__, args=["gunicorn"], daemon=True).start()
inside.wait()
if os.fork() == 0:
    __import__("signal").alarm(120)
    otel_identity.instrument()
    os._exit(0)
os._exit(os.wait()[1] != 0)
"""


def test_a_forked_child_does_not_wait_for_its_parents_import():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORK_DURING_AN_IMPORT], check=True)
