"""`callers=`, and what is said of a bad chain, on ASGI and on WSGI."""

import json
from contextlib import ExitStack

import httpx
import pytest

from otel_identity import (
    AuthMiddleware,
    ConfigurationError,
    InsufficientScopeError,
    JWTAuthenticator,
    WSGIAuthMiddleware,
    caller_from,
    create_token,
    get_user_id,
    headers_for,
    instrument,
    refusal_response,
    user_session,
)
from otel_identity.inbound.policy import Policy
from tests.support.live_mesh import chained, parts_in
from tests.support.servers import app_with, running, running_wsgi, wait_for
from tests.support.tokens import assert_no_token, bearer, in_baggage, token_in


def wsgi_app(environ, start_response):
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({"user": get_user_id()}).encode()]


KINDS = {
    "asgi": (AuthMiddleware, app_with, running),
    "wsgi": (WSGIAuthMiddleware, lambda: wsgi_app, running_wsgi),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def sent(mesh):
    """Alice's headers for `tool`, by their direct caller. `front` is the origin of each."""
    for name in ("front", "planner", "other"):
        mesh.add(name)
    mesh.add("tool", "tool", "127.0.0.1")  # Or our own client would withhold the headers.
    with mesh.acting_as("front", "record"), user_session("alice", "s1"):
        first = {name: headers_for(f"http://{name}/") for name in ("planner", "other", "tool")}
    sent = {"front": first.pop("tool"), "nobody": {}, "for other": first["other"]}
    for name, headers in first.items():
        with mesh.acting_as(name, "record"), caller_from(headers):
            sent[name] = headers_for("http://tool/")
    return sent


@pytest.fixture
def tool(mesh, sent, kind, monkeypatch):
    """Call it with each middleware's options, outermost first, for a client of `tool`."""
    middleware, make_app, run = kind

    def start(*layers, name="tool", mode="require"):
        for variable, value in mesh.env(name, mode).items():
            monkeypatch.setenv(variable, value)
        instrument()
        app = make_app()
        for options in reversed(layers):
            app = middleware(app, **options)
        return stack.enter_context(httpx.Client(base_url=stack.enter_context(run(app)), timeout=60))

    with ExitStack() as stack:
        yield start


def outcome(response):
    return response.json()["user"] if response.is_success else response.status_code


def outcomes(client, sent, path="/"):
    return [
        outcome(client.get(path, headers=sent[name]))
        for name in ("planner", "other", "front", "nobody")
    ]


def test_only_the_direct_caller_counts(tool, sent, spans):
    client = tool({"callers": ["front"]})
    assert outcomes(client, sent) == [403, 403, "alice", 401]
    refused = client.get("/", headers=sent["planner"])
    assert refused.json()["reason"] == "caller_not_allowed"
    assert 'error="caller_not_allowed"' in refused.headers["www-authenticate"]
    wait_for(lambda: len(server_spans(spans)) == 5)
    reasons = [each.get("otel_identity.reason") for each in server_spans(spans)]
    assert reasons.count("caller_not_allowed") == 3


def test_an_empty_list_lets_no_service_call(tool, sent):
    assert outcomes(tool({"callers": []}), sent) == [403, 403, 403, 401]


def test_on_an_exempt_path_another_caller_is_nobody(tool, sent):
    client = tool({"callers": ["planner"], "exempt_prefixes": ["/public"]})
    for path in ("/health", "/public/page"):
        assert outcomes(client, sent, path) == ["alice", None, None, None]


def test_without_require_auth_another_caller_is_still_refused(tool, sent):
    client = tool({"callers": ["planner"], "require_auth": False})
    assert outcomes(client, sent) == ["alice", 403, 403, None]


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        ({"callers": ["planner"]}, {}),
        ({}, {"callers": ["planner"]}),
        ({"callers": ["planner", "other"]}, {"callers": ["planner", "front"]}),
        ({"callers": ["planner"], "also_exempt": ["/"]}, {"callers": ["planner", "other"]}),
        ({"callers": ["planner"], "also_exempt": ["/"]}, {}),
        ({"require_auth": False}, {"callers": ["planner"]}),
    ],
)
def test_nested_middlewares_let_in_only_whom_both_allow(tool, sent, outer, inner):
    assert outcomes(tool(outer, inner), sent) == ["alice", 403, 403, 401]


def test_an_inner_list_never_widens_the_outer_one():
    """It counts where a layer between the two changes the headers, and the verdict is made anew."""
    outer, inner = Policy(callers=frozenset("ab")), Policy(callers=frozenset("bc"))
    assert inner.inside(outer).callers == {"b"}


def test_an_inner_authenticator_does_not_undo_the_outer_list(tool, sent, mesh):
    with mesh.acting_as("front"):
        token = create_token("alice", "s1")
    authenticator = JWTAuthenticator(key_file=mesh.folder / "user.pub")
    outer = {"callers": ["planner"], "also_exempt": ["/"]}
    client = tool(outer, {"authenticator": authenticator})
    for headers in (bearer(token), bearer(token) | sent["other"]):
        assert outcome(client.get("/", headers=headers)) == 403


def test_in_record_leaving_the_chain_off_does_not_get_past_it(tool, sent):
    client, token = tool({"callers": ["planner"]}, mode="record"), token_in(sent["planner"])
    assert outcome(client.get("/", headers=sent["planner"])) == "alice"
    for headers in (in_baggage(token), bearer(token)):
        assert outcome(client.get("/", headers=headers)) == 403


def test_a_service_does_not_take_its_name_from_host(tool, sent):
    client = tool({}, name="other")
    assert outcome(client.get("/", headers=sent["for other"])) == "alice"
    assert outcome(client.get("/", headers={**sent["planner"], "host": "tool"})) == 401


def test_callers_needs_delegation(kind):
    middleware, make_app, _ = kind
    with pytest.raises(ConfigurationError, match="callers= needs delegation"):
        middleware(make_app(), callers=["planner"])


def server_spans(spans):
    return [each.attributes for each in spans() if each.kind.name == "SERVER"]


@pytest.mark.parametrize("mode", ["record", "require"])
def test_a_bad_chain_is_nobody_and_the_span_and_the_log_name_the_link(
    tool, sent, spans, logs, mode
):
    client = tool({"also_exempt": ["/open"]}, mode=mode)
    token, first, _, proof = parts_in(sent["planner"])
    headers = chained(token, first, parts_in(sent["other"])[2], proof)
    fault = "link 2 must be signed by planner, and is not"

    refused = client.get("/", headers=headers)
    assert refused.status_code == 401
    assert "link" not in f"{refused.text} {refused.headers}"
    assert outcome(client.get("/open", headers=headers)) is None
    wait_for(lambda: len(server_spans(spans)) == 2)
    for span in server_spans(spans):
        assert span["otel_identity.reason"] == "bad_chain"
        assert span["otel_identity.chain_fault"] == fault
        assert not {"user.id", "otel_identity.actors"} & span.keys()
    assert logs.text.count(f"Authentication failed (bad_chain: {fault})") == 1
    assert_no_token(logs.text, *spans())

    assert outcome(client.get("/", headers=sent["planner"])) == "alice"
    wait_for(lambda: len(server_spans(spans)) == 3)
    assert server_spans(spans)[-1]["otel_identity.actors"] == ("front", "planner")


def test_caller_from_takes_callers(mesh, sent):
    with mesh.acting_as("tool"):
        with caller_from(sent["front"], callers=["front"]) as identity:
            assert identity.user_id == "alice"
        with pytest.raises(InsufficientScopeError) as caught:
            with caller_from(sent["planner"], callers=["front"], require_auth=False):
                pass
    status, _, body = refusal_response(caught.value)
    assert (status, json.loads(body)["reason"]) == (403, "caller_not_allowed")
