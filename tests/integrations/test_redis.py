"""`Revocations`, against a real Redis."""

import gc
import os
import threading
import time

import pytest
from redis import ConnectionError as RedisIsDown

from otel_identity import ConfigurationError, Identity
from otel_identity.integrations import redis as ours
from otel_identity.integrations.redis import Revocations
from tests.support.clock import advance
from tests.support.servers import free_port, wait_for
from tests.support.stores import redis_server, stored_in

DANA = Identity("dana", "s1", tenant_id="acme", auth_time=1000)


@pytest.fixture
def connect(monkeypatch):
    monkeypatch.setattr(ours, "_POLL_EVERY", 0.02)
    made = []
    yield lambda url, **options: made.append(Revocations(url, **options)) or made[-1]
    for each in made:
        each.close()


@pytest.mark.parametrize(
    ("ids", "refused"),
    [
        ({"user_id": "dana"}, "dana/s1/acme dana/s2/acme dana/s3/globex dana/s4/"),
        ({"user_id": "dana", "tenant_id": "acme"}, "dana/s1/acme dana/s2/acme"),
        ({"session_id": "s1"}, "dana/s1/acme"),
        ({"user_id": "dana", "session_id": "s1"}, "dana/s1/acme"),
        ({"user_id": 7}, "7/dana/"),
    ],
)
def test_another_service_follows_a_revocation_and_its_undoing(redis, connect, ids, refused):
    here, there = connect(redis.url), connect(redis.url)

    def refused_by(check):
        everyone = "dana/s1/acme dana/s2/acme dana/s3/globex dana/s4/ 7/dana/ s1/s5/acme".split()
        ids = (each.split("/") for each in everyone)
        users = (Identity(u, s, tenant_id=t or None, auth_time=time.time()) for u, s, t in ids)
        return " ".join(name for name, user in zip(everyone, users, strict=True) if check(user))

    here.revoke(**ids)
    assert refused_by(here) == refused_by(connect(redis.url)) == refused
    wait_for(lambda: refused_by(there) == refused)
    here.restore(**ids)
    wait_for(lambda: refused_by(there) == "")


def test_signing_a_user_out_lets_them_sign_in_again_unless_they_are_revoked(redis, connect):
    revocations, later = connect(redis.url), Identity("dana", "s2", auth_time=time.time() + 5)
    revocations.sign_out(user_id="dana", session_id=None)
    assert [*map(revocations, (DANA, Identity("dana", "s3"), later))] == [True, True, False]
    revocations.revoke(user_id="dana")
    revocations.sign_out(user_id="dana")
    assert revocations(later)
    revocations.restore(user_id="dana")
    in_milliseconds = Identity("dana", "s4", auth_time=time.time() * 1000)
    assert [*map(revocations, (DANA, in_milliseconds, later))] == [True, True, False]
    revocations.restore(user_id="dana", signed_out=True)
    assert not revocations(DANA)


def test_a_check_does_no_io_and_redis_learns_no_id(redis, tmp_path, monkeypatch, connect):
    revocations = connect(redis.url)
    revocations.revoke(user_id="dana")
    revocations.close()
    monkeypatch.setattr(revocations, "_redis", redis.__class__("127.0.0.1", free_port()))
    assert (revocations(DANA), revocations(Identity("kim", "s2"))) == (True, False)
    assert b"dana" not in stored_in(tmp_path)
    # A stored format.
    assert [each.hex() for each in redis.zrange("{otel-identity}:revoked:1", 0, -1)] == [
        "87b4b82e4815c1a77dfced15074e2f84"
    ]


def test_while_redis_is_down_it_keeps_its_list_for_a_time(tmp_path, connect, logs, monkeypatch):
    port, kim = free_port(), Identity("kim", "s2")
    revocations = connect(f"redis://127.0.0.1:{port}", max_stale=60)
    assert revocations(kim)
    assert "refuses every user" in logs.text
    with redis_server(tmp_path, port):
        wait_for(lambda: not revocations(kim))
        revocations.revoke(user_id="dana")
    wait_for(lambda: "keeps its last list" in logs.text)
    assert (revocations(DANA), revocations(kim)) == (True, False)
    with pytest.raises(RedisIsDown):
        revocations.revoke(user_id="kim")
    advance(monkeypatch, 61, "monotonic")
    assert revocations(kim)
    with redis_server(tmp_path, port):
        wait_for(lambda: not revocations(kim))
        assert revocations(DANA)


def test_the_list_is_bounded_and_only_ended_sessions_lapse(redis, connect, monkeypatch):
    revocations = connect(redis.url, max_entries=3)
    revocations.revoke(user_id="dana")
    for session in ("a", "b"):
        revocations.revoke(session_id=session)
    with pytest.raises(RuntimeError, match="Raise max_entries"):
        revocations.revoke(session_id="c")
    assert connect(redis.url, max_entries=2)(Identity("kim", "s2"))
    advance(monkeypatch, 8 * 24 * 3600)
    assert not revocations(Identity("kim", "a"))
    for session in ("c", "d"):
        revocations.revoke(session_id=session)
    assert len(revocations._entries) == 3
    assert [revocations(Identity("kim", each)) for each in "abcd"] == [False, False, True, True]
    assert revocations(DANA)


def test_a_reader_that_missed_many_changes_reads_the_whole_list(redis, connect):
    writer, reader = connect(redis.url), connect(redis.url)
    writer.revoke(session_id="first")
    wait_for(lambda: reader(Identity("kim", "first")))
    with reader._lock:
        writer.restore(session_id="first")
        writer.revoke(user_id="dana")
        writer.revoke(session_id="last")
        redis.xtrim("{otel-identity}:revoked:1:changes", 1, approximate=False)
    wait_for(lambda: reader(DANA) and not reader(Identity("kim", "first")))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_goes_on_following(redis, connect):
    revocations = connect(redis.url)
    if (pid := os.fork()) == 0:
        try:
            wait_for(lambda: revocations(DANA))
            os._exit(0)
        finally:
            os._exit(1)
    revocations.revoke(user_id="dana")
    assert os.waitpid(pid, 0)[1] == 0


def test_the_thread_ends_with_its_owner(redis, connect):
    before = set(threading.enumerate())
    Revocations(redis.url)
    (thread,) = set(threading.enumerate()) - before
    wait_for(lambda: (gc.collect(), not thread.is_alive())[1])


def test_mistakes_are_named(redis, connect):
    with pytest.raises(ConfigurationError, match="redis://") as caught:
        connect("http://:hunter2@127.0.0.1")
    assert "hunter2" not in str(caught.value)
    for ids in ({}, {"tenant_id": "acme"}, {"user_id": "dana", "session_id": ""}):
        with pytest.raises(ValueError, match="session_id"):
            connect(redis.url).revoke(**ids)
