"""Services export to the shipped Collector, and Jaeger finds each user's traces in each store."""

import json
import re
import secrets
import time
from contextlib import suppress
from urllib.parse import quote

import httpx
import jwt
import pytest
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

from examples.demo.launcher import CHAIN, launch
from examples.demo_cluster import stack as cluster
from examples.demo_jaeger.stack import running
from otel_identity import IdentitySpanProcessor, conversation, user_session
from otel_identity.labels import user_hash
from tests.support.servers import wait_for

# Bob's session has the same id as one of Alice's.
CHATS = [("alice", "s-1"), ("alice", "s-1"), ("alice", "s-2"), ("bob", "s-1"), ("a|b c&d", "s-3")]
HASH_KEY = secrets.token_hex(32)


# Each is a regular expression for another, or is none, or would break a URL, JSON or an index.
ODD_IDS = [
    *("auth0|carol", "auth0", "a.b", "axb", "A.B", "a@b.c", ".*", "a+", "aa", "(", "[a-z]{3}"),
    *(
        'say "a"',
        "a\\b",
        "a b",
        "a&b=c#d",
        "%41",
        "~a",
        "<1-5>",
        "3",
        "zoë 🙂",
        "x" * 300,
        "x" * 301,
    ),
]


@pytest.fixture(scope="module", params=["memory", "opensearch"])
def stack(request, programs, tmp_path_factory):
    start = running
    if request.param == "opensearch":
        start, programs = cluster.running, request.getfixturevalue("cluster_programs")
    with start(*programs, tmp_path_factory.mktemp(request.param)) as started:
        yield started


@pytest.fixture
def find(stack, http):
    """The traces at the link that `otel-identity trace-url` prints."""

    def traces(service, user, **more):
        url = stack.trace_url(service, user=user, **more)
        reply = http.get(url.replace("/search?", "/api/traces?"))
        return reply.raise_for_status().json()["data"] or []

    return traces


def tags(item):
    return {tag["key"]: tag["value"] for tag in item["tags"]}


def trace_ids(traces):
    return {trace["traceID"] for trace in traces}


def chat(http, services, user, session, key=None, tenant=None, label=None):
    claims = {"sub": user, "session_id": session, "exp": int(time.time()) + 600}
    claims["attrs"] = {"_otel_identity": {"tenant_id": tenant}}
    trace_id = "f" + secrets.token_hex(16)[1:]  # Jaeger's API drops leading zeros.
    headers = {
        "traceparent": f"00-{trace_id}-{secrets.token_hex(8)}-01",
        "baggage": f"identity.jwt={jwt.encode(claims, key or services.env['JWT_SECRET'])}",
    }
    if label:
        headers["baggage"] += f",identity.jwt.conversation={label}"
    url = f"{services.urls['front']}/chat"
    response = http.post(url, json={"text": "Take a note: buy milk"}, headers=headers)
    assert response.status_code == (401 if key else 200)
    return trace_id


def chain(stack, folder, **env):
    env["OTEL_EXPORTER_OTLP_ENDPOINT"] = stack.otlp_url
    return launch(env={"OTEL_IDENTITY_WORKSPACE_ROOT": str(folder), **env}, log_dir=folder)


def wait_for_store(condition):
    """On OpenSearch, a search can fail for a moment just after a day's first span is written."""

    def holds():
        with suppress(httpx.HTTPStatusError):
            return condition()

    wait_for(holds)


def wait_until_stored(search, wanted):
    wait_for_store(lambda: all(set(wanted) <= trace_ids(search(name, {})) for name in CHAIN))


@pytest.fixture(scope="module")
def traffic(stack, http, search, tmp_path_factory):
    with chain(stack, tmp_path_factory.mktemp("chain")) as services:
        chats = {chat(http, services, *who): who for who in CHATS}
        forged = chat(http, services, "alice", "s-1", key=secrets.token_hex(32))
    wait_until_stored(search, chats)
    wait_for_store(lambda: forged in trace_ids(search("front", {})))
    return chats, forged


@pytest.fixture
def follow(stack, http):
    """Fill in the link patterns that Jaeger serves, as its UI does, and run their searches."""
    page = http.get(stack.jaeger_url).text
    patterns = json.loads(re.search(r"JAEGER_CONFIG = (\{.*\});", page)[1])["linkPatterns"]

    def results(trace, key):
        span = next(span for span in trace["spans"] if key in tags(span))
        known = tags(trace["processes"][span["processID"]]) | tags(span)
        for pattern in patterns:
            needed = re.findall(r"#\{(.*?)\}", pattern["url"] + pattern["text"])
            if (pattern["type"], pattern["key"]) == ("tags", key) and set(needed) <= set(known):
                url = re.sub(r"#\{(.*?)\}", lambda m: quote(known[m[1]], safe=""), pattern["url"])
                route = url.replace("/search?", "/api/traces?")
                yield trace_ids(http.get(stack.jaeger_url + route).json()["data"])

    return lambda trace, key: list(results(trace, key))


def of(chats, user=None, session=None):
    return {id_ for id_, (u, s) in chats.items() if user in (None, u) and session in (None, s)}


@pytest.mark.parametrize("service", CHAIN)
def test_a_search_finds_exactly_one_users_traces(traffic, search, find, service):
    chats, _ = traffic
    for user, session in CHATS:
        assert trace_ids(find(service, user)) == of(chats, user)
        assert trace_ids(find(service, user, session=session)) == of(chats, user, session)
        assert trace_ids(search(service, {"session.id": session})) == of(chats, session=session)
    assert trace_ids(search(service, {"user.id": "alice"})) == of(chats, "alice")


def test_links_and_the_command_are_exact_for_any_id(stack, search, find, follow):
    provider = TracerProvider(resource=Resource({"service.name": "odd"}), shutdown_on_exit=False)
    provider.add_span_processor(IdentitySpanProcessor())
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(f"{stack.otlp_url}/v1/traces")))
    for number, each in enumerate(ODD_IDS):
        with user_session(each, each, tenant_id=each), conversation(each):
            provider.get_tracer("test").start_span(str(number)).end()
    provider.shutdown()
    wait_for_store(lambda: len(search("odd", {})) == len(ODD_IDS))

    for number, each in enumerate(ODD_IDS):
        (trace,) = find("odd", each)
        assert trace["spans"][0]["operationName"] == str(number)
        assert find("odd", each, session=each, tenant=each) == [trace]
        assert find("odd", each, tenant="another") == find("odd", each, session="another") == []
        keys = ("user.id", "session.id", "tenant.id", "gen_ai.conversation.id")
        assert [found for key in keys for found in follow(trace, key)] == [{trace["traceID"]}] * 6


def test_days_reaches_back_past_jaegers_default(stack, find):
    provider = TracerProvider(resource=Resource({"service.name": "old"}), shutdown_on_exit=False)
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(f"{stack.otlp_url}/v1/traces")))
    then = time.time_ns() - 5 * 86_400 * 10**9
    span = provider.get_tracer("test").start_span("a", attributes={"user.id": "a"}, start_time=then)
    span.end(then + 1000)
    provider.shutdown()
    wait_for_store(lambda: find("old", "a", days="6"))
    assert find("old", "a") == find("old", "a", days="4") == []


def test_the_ids_are_on_every_services_spans(traffic, search):
    chats, _ = traffic
    stored = {trace["traceID"]: trace for trace in search("front", {})}
    for trace_id, who in chats.items():
        trace = stored[trace_id]
        assert {each["serviceName"] for each in trace["processes"].values()} == set(CHAIN)
        assert {(tags(s).get("user.id"), tags(s).get("session.id")) for s in trace["spans"]} == {
            who
        }


def test_our_own_services_leave_nothing_to_mask(traffic, search):
    assert "****" not in json.dumps(search("front", {}))


def test_a_refusal_is_found_by_its_reason_and_names_no_user(traffic, search, follow):
    _, forged = traffic
    (trace,) = search("front", {"otel_identity.reason": "bad_signature"})
    assert trace["traceID"] == forged
    assert not any("user.id" in tags(span) for span in trace["spans"])
    assert follow(trace, "otel_identity.reason") == [{forged}]


def test_the_ui_links_search_for_the_user_and_the_session(traffic, find, follow):
    chats, _ = traffic
    for user, session in CHATS:
        trace = find("notes", user, session=session)[0]
        assert follow(trace, "user.id") == [of(chats, user)]
        assert follow(trace, "session.id") == [of(chats, user, session), of(chats, None, session)]


def test_a_hashed_user_is_found_and_linked(
    stack, http, search, find, follow, tmp_path, monkeypatch
):
    monkeypatch.setenv("OTEL_IDENTITY_USER_HASH_KEY", HASH_KEY)
    with chain(stack, tmp_path) as services:
        carol, dave = (chat(http, services, user, "s-9") for user in ("carol", "dave"))
    wait_until_stored(search, [carol, dave])

    (trace,) = search("notes", {"user.hash": user_hash("carol")})
    assert search("notes", {"user.id": "carol"}) == []
    assert trace_ids(find("notes", "carol")) == {carol}
    assert follow(trace, "user.hash") == [{carol}]
    assert follow(trace, "session.id") == [{carol}, {carol, dave}]


def test_a_tenant_and_a_conversation_are_linked(stack, http, search, follow, tmp_path):
    who = [("erin", "acme", "c-1"), ("erin", "globex", "c-2"), ("finn", "acme", "c-1")]
    with chain(stack, tmp_path) as services:
        erin, _, finn = sent = [chat(http, services, u, "s-8", None, t, c) for u, t, c in who]
    wait_until_stored(search, sent)

    (trace,) = search("notes", {"user.id": "erin", "tenant.id": "acme"})
    assert follow(trace, "tenant.id") == [{erin}, {erin, finn}]
    assert follow(trace, "gen_ai.conversation.id") == [{erin}]
