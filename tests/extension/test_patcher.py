import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from unittest import mock

import httpcore
import httpx
import pytest
import respx
from opentelemetry import propagate

from otel_identity import ConfigurationError, get_user_id, instrument, uninstrument, user_session
from otel_identity.extension import registry
from tests.support.patches import in_force
from tests.support.peers import stock
from tests.support.servers import Recorder
from tests.support.tokens import token_in

# These tracers patch whichever process imports them. tests/stacks/tracers checks them.
TRACERS = ("logfire", "sentry", "datadog", "langfuse")
OURS = [
    each.name
    for each in registry.everything()
    if each.patches and each.started_by and each.name not in TRACERS
]


def found(name):
    values = []
    for patch in in_force(registry.get(name)):
        values.append(pytest.importorskip(patch.module))
        for part in patch.target.partition(":")[2].split("."):
            values[-1] = getattr(values[-1], part, None)
    return values


@pytest.mark.parametrize("name", OURS)
def test_each_integration_is_applied_once_and_can_be_skipped_or_undone(name):
    before = found(name)
    instrument()
    wrapped = found(name)
    assert all(new is not old for new, old in zip(wrapped, before, strict=True))
    instrument()
    assert found(name) == wrapped
    instrument(skip=[name, "mcp-client", "mcp-server"] if "mcp" in name else [name])
    assert found(name) == before
    instrument(skip=[])
    uninstrument()
    assert found(name) == before


def test_skip_comes_from_the_environment_too(monkeypatch, logs):
    monkeypatch.setenv("OTEL_IDENTITY_SKIP", "threads, logging")
    instrument()
    with user_session("alice"), ThreadPoolExecutor(1) as pool:
        logging.getLogger("app").info("hello")
        assert pool.submit(get_user_id).result() is None
    assert not hasattr(logs.records[-1], "user_id")


def test_without_client_spans_the_user_still_travels(serve, spans):
    instrument(skip=["httpx-spans"])
    with user_session("alice"):
        httpx.get(serve(peer := Recorder()))
    assert token_in(peer.last)
    assert not spans()


def test_an_unknown_name_is_an_error_that_lists_the_known_ones():
    with pytest.raises(ConfigurationError, match=r"'thread'\. Choose from .*threads"):
        instrument(skip=["thread"])


def test_a_missing_target_names_its_library_and_installs_nothing(monkeypatch):
    monkeypatch.delattr(httpcore, "ConnectionPool")
    before = propagate.get_global_textmap(), threading.Thread.start
    with pytest.raises(ConfigurationError, match=r"skip=\['httpx'\]") as caught:
        instrument()
    assert f"httpcore {metadata.version('httpcore')}" in str(caught.value)
    assert (propagate.get_global_textmap(), threading.Thread.start) == before
    instrument(skip=["httpx"])


@pytest.mark.parametrize(
    "mocking",
    [
        lambda: respx.mock,
        lambda: mock.patch("httpcore.ConnectionPool"),
        lambda: mock.patch("threading.Timer"),
        lambda: mock.patch.object(httpcore.ConnectionPool, "handle_request", autospec=True),
        lambda: mock.patch.object(httpx.HTTPTransport, "handle_request", autospec=True),
    ],
)
def test_what_a_mocking_library_took_off_comes_back(serve, spans, mocking):
    with mocking():
        instrument()
    instrument()
    with user_session("alice"):
        httpx.get(serve(peer := Recorder()))
    assert token_in(peer.last)
    assert len(spans()) == 1


@pytest.mark.parametrize("first", ["httpx", "httpx2", "opentelemetry.instrumentation.httpx"])
def test_instrument_imports_no_library_and_wraps_each_when_it_comes(serve, first):
    code = f"""
import sys, otel_identity
otel_identity.instrument()
assert not {{"httpx", "httpx2", "starlette", "anyio"}} & set(sys.modules)
import {first}, httpx, httpx2
with otel_identity.user_session("alice"):
    httpx.get(sys.argv[1]), httpx2.get(sys.argv[1])
"""
    subprocess.run([sys.executable, "-c", code, serve(peer := Recorder())], check=True, timeout=120)
    assert [bool(token_in(each)) for each in peer.requests] == [True] * 2
    knows_httpx2 = hasattr(stock("httpx"), "HTTPX2ClientInstrumentor")
    assert ["traceparent" in each for each in peer.requests] == [True, knows_httpx2]
