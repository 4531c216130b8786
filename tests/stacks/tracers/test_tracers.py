"""The promises, beside each tracer. One child process is one arrangement."""

import secrets
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import httpx
import jwt
import pytest

from tests.stacks.tracers.sinks import low
from tests.support.processes import child
from tests.support.servers import Recorder, listener
from tests.support.tokens import JWT_SHAPE, foreign, token_in

SERVICE = Path(__file__).with_name("service.py")
TRACERS = ["logfire", "sentry", "datadog", "datadog-otel", "langfuse"]
# Both have a word that Logfire's scrubber looks for.
ALICE, BOB, CAROL = ("auth0|alice", "session-a"), ("bob", "session-b"), ("auth0|carol", "session-c")


class Call(NamedTuple):
    trace: int
    parent: int
    listed: list
    unlisted: list


class Service:
    def __init__(self, serve, sink, tracer):
        self.sink, self.tracer = sink, tracer
        self.listed, self.unlisted = Recorder(), Recorder()
        self.peers = serve(self.listed), serve(self.unlisted)

    @contextmanager
    def running(self, order, place, *frameworks):
        with ExitStack() as stack:
            sockets = {name: stack.enter_context(listener()) for name in frameworks}
            self.ports = {name: each.getsockname()[1] for name, each in sockets.items()}
            closed = stack.enter_context(socket.socket())
            closed.bind(("127.0.0.1", 0))  # Ours, and it refuses every connection.
            urls = self.sink.url, *self.peers, f"http://127.0.0.1:{closed.getsockname()[1]}"
            process = stack.enter_context(
                child(
                    *(sys.executable, SERVICE, self.tracer, order, place, *urls),
                    *(f"{name}={each.fileno()}" for name, each in sockets.items()),
                    env=self.sink.environment(self.tracer),
                    stdin=subprocess.PIPE,
                    pass_fds=[each.fileno() for each in sockets.values()],
                )
            )
            stack.callback(process.stdin.close)
            for each in sockets.values():
                each.close()  # So that a child that fails to start is a refusal, and no wait.
            with httpx.Client(timeout=60) as self.client:
                yield
            process.stdin.close()
            assert process.wait(60) == 0
            self.output = process.output()

    def get(self, framework, path, sender=None, *, expect=None, bearer=False):
        trace, parent = secrets.token_hex(16), secrets.token_hex(8)
        headers = {
            "traceparent": f"00-{trace}-{parent}-01",
            "sentry-trace": f"{trace}-{parent}-1",
            "baggage": "tenant=acme",
        }
        if sender:
            token = foreign(sub=sender[0], session_id=sender[1])
            if bearer:
                headers["authorization"] = f"Bearer {token}"
            else:
                headers["baggage"] += f", identity.jwt={token}"
        self.listed.requests.clear(), self.unlisted.requests.clear()
        if path == "/fail":
            headers["connection"] = "close"  # The server ends it after an error.
        response = self.client.get(
            f"http://127.0.0.1:{self.ports[framework]}{path}", headers=headers
        )
        call = Call(low(trace), low(parent), [*self.listed.requests], [*self.unlisted.requests])
        if path == "/fail":
            assert response.status_code == 500
            return call
        user = expect and expect[0]
        assert response.json() == {"user": user}
        (sent,) = map(token_in, call.listed)
        assert (sent and jwt.decode(sent, options={"verify_signature": False})["sub"]) == user
        assert len(call.unlisted) == 2
        assert not JWT_SHAPE.search(str(call.unlisted))
        assert "tenant=acme" in call.listed[0]["baggage"]
        return call

    def whole_trace(self, call):
        """The spans of that call: one tree, which the next service's spans can hang from."""
        spans = {span.id: span for span in self.sink.spans() if span.trace == call.trace}
        assert [span.parent for span in spans.values() if span.parent not in spans] == [call.parent]
        assert "work" in [span.name for span in spans.values()] or not call.listed
        for headers in (*call.listed, *call.unlisted[:1]):
            if self.tracer == "sentry":
                trace, parent, _ = headers["sentry-trace"].split("-")
            else:
                _, trace, parent, _ = headers["traceparent"].split("-")
            assert low(trace) == call.trace
            assert low(parent) in spans
        return list(spans.values())

    def assert_nothing_leaked(self, secret):
        for text in (self.sink.text, self.output):
            assert not JWT_SHAPE.search(text)
            assert secret not in text


def ids_on(span):
    for names in (("user.id", "session.id"), ("usr.id", "usr.session_id")):
        if names[0] in span.attributes:
            return tuple(span.attributes.get(name) for name in names)
    return None


@pytest.mark.parametrize("place", ["inside", "outside"])
@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize("tracer", TRACERS)
def test_the_user_is_right_the_trace_is_whole_and_no_token_leaks(
    serve, sink, secret, tracer, order, place
):
    service, calls, errors = Service(serve, sink, tracer), [], []
    with service.running(order, place, "starlette", "fastapi"):
        for framework in ("starlette", "fastapi"):
            for user, bearer in ((ALICE, False), (None, False), (BOB, True)):
                call = service.get(framework, "/work", user, expect=user, bearer=bearer)
                calls.append((call, user))
            errors += [service.get(framework, "/fail", ALICE, bearer=b) for b in (False, True)]
        for path in ("/in_async", "/in_sync", "/in_yield", "/in_endpoint"):
            calls.append((service.get("fastapi", path, expect=CAROL), CAROL))
        calls.append((service.get("fastapi", "/work"), None))

    service.assert_nothing_leaked(secret)
    assert "Failed to detach" not in service.output
    assert "Overriding of current" not in service.output
    for call, user in calls:
        spans = service.whole_trace(call)
        assert {ids_on(span) for span in spans} - {None} == {user} - {None}
        (root,) = [span for span in spans if span.parent == call.parent]
        # An observation outside us began before anybody knew the user, and is not a server span.
        if (tracer, place) != ("langfuse", "outside"):
            assert ids_on(root) == user
        if tracer not in ("sentry", "datadog"):
            (work,) = [span for span in spans if span.name == "work"]
            assert [span.parent for span in spans if span.name == "stock"] == [work.id]
            assert tracer == "datadog-otel" or ids_on(work) == user
    for call in errors:
        service.whole_trace(call)
    assert "ConnectionError" in sink.text
    if tracer == "sentry":
        assert_sentry_got_its_errors(sink, errors)
        assert all(
            e["user"]["id"] == ALICE[0] and e["tags"]["session.id"] == ALICE[1]
            for e in sink.sentry_items("event")
            if low(e["contexts"]["trace"]["trace_id"]) in {call.trace for call in errors}
        )


@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize("tracer", ["sentry", "datadog"])
def test_a_wsgi_environ_leaks_no_token_either(serve, sink, secret, tracer, order):
    service = Service(serve, sink, tracer)
    with service.running(order, "outside", "flask"):
        call = service.get("flask", "/work", ALICE, expect=ALICE)
        error = service.get("flask", "/fail", ALICE)
    service.assert_nothing_leaked(secret)
    for each in (call, error):
        (root,) = [span for span in service.whole_trace(each) if span.parent == each.parent]
        assert ids_on(root) == ALICE
    if tracer == "sentry":
        assert_sentry_got_its_errors(sink, [error])


@pytest.mark.parametrize("tracer", ["sentry", "datadog", "datadog-otel"])
def test_at_a_public_edge_the_tracers_own_headers_decide_nothing(serve, sink, tracer):
    service, theirs = Service(serve, sink, tracer), 1234567
    unsampled = {
        "sentry-trace": f"{theirs:032x}-{1:016x}-0",
        "x-datadog-trace-id": str(theirs),
        "x-datadog-parent-id": "1",
        "x-datadog-sampling-priority": "-1",
    }
    with service.running("before", "edge", "starlette"):
        url = f"http://127.0.0.1:{service.ports['starlette']}/work"
        service.client.get(url, headers=unsampled).raise_for_status()
    (work,) = [span for span in sink.spans() if span.name == "work"]
    assert work.trace != theirs


def assert_sentry_got_its_errors(sink, calls):
    """Each with the parts that would have held the token."""
    assert "calling with" in str(sink.sentry_items("log"))
    events = {low(e["contexts"]["trace"]["trace_id"]): e for e in sink.sentry_items("event")}
    for event in (events[call.trace] for call in calls):
        assert "tenant=acme" in str(event["request"]["headers"])
        assert "identity.jwt=[REDACTED]" in str(event["exception"])
        assert "identity.jwt=[REDACTED]" in str(event["breadcrumbs"])
