"""The demo's services export to the shipped Collector, and Jaeger finds each user's traces."""

import json
import re
import secrets
import time
from urllib.parse import quote

import jwt
import pytest

from examples.demo.launcher import CHAIN, launch
from otel_identity.labels import user_hash
from tests.support.servers import wait_for

# Bob's session has the same id as one of Alice's.
CHATS = [("alice", "s-1"), ("alice", "s-1"), ("alice", "s-2"), ("bob", "s-1"), ("a|b c&d", "s-3")]
HASH_KEY = secrets.token_hex(32)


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


def wait_until_stored(search, wanted):
    wait_for(lambda: all(set(wanted) <= trace_ids(search(name, {})) for name in CHAIN))


@pytest.fixture(scope="module")
def traffic(stack, http, search, tmp_path_factory):
    with chain(stack, tmp_path_factory.mktemp("chain")) as services:
        chats = {chat(http, services, *who): who for who in CHATS}
        forged = chat(http, services, "alice", "s-1", key=secrets.token_hex(32))
    wait_until_stored(search, chats)
    wait_for(lambda: forged in trace_ids(search("front", {})))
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
def test_a_search_finds_exactly_one_users_traces(traffic, search, service):
    chats, _ = traffic
    for user, session in CHATS:
        both = {"user.id": user, "session.id": session}
        assert trace_ids(search(service, {"user.id": user})) == of(chats, user)
        assert trace_ids(search(service, {"session.id": session})) == of(chats, session=session)
        assert trace_ids(search(service, both)) == of(chats, user, session)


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


def test_the_ui_links_search_for_the_user_and_the_session(traffic, search, follow):
    chats, _ = traffic
    for user, session in CHATS:
        trace = search("notes", {"user.id": user, "session.id": session})[0]
        assert follow(trace, "user.id") == [of(chats, user)]
        assert follow(trace, "session.id") == [of(chats, user, session), of(chats, None, session)]


def test_a_hashed_user_is_found_and_linked(stack, http, search, follow, tmp_path, monkeypatch):
    monkeypatch.setenv("OTEL_IDENTITY_USER_HASH_KEY", HASH_KEY)
    with chain(stack, tmp_path) as services:
        carol, dave = (chat(http, services, user, "s-9") for user in ("carol", "dave"))
    wait_until_stored(search, [carol, dave])

    (trace,) = search("notes", {"user.hash": user_hash("carol")})
    assert search("notes", {"user.id": "carol"}) == []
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
