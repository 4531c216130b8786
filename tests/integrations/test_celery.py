import json
import sys
from contextlib import contextmanager

import pytest
from celery import chain, chord, group

from otel_identity import AuthMiddleware, SealError, get_user_id, user_session
from tests.support.celery_app import make_app
from tests.support.processes import child
from tests.support.servers import app_with, wait_for
from tests.support.stores import assert_seals_but_no_token
from tests.support.tokens import USERS


@pytest.fixture
def app(redis, instrumented):
    with make_app(redis.url) as app:
        app.set_current()
        yield app
        app.backend.result_consumer.stop()
        app.backend.client.connection_pool.disconnect()


@pytest.fixture(params=["prefork", "threads"])
def worker(request, redis):
    @contextmanager
    def start(concurrency):
        celery = [sys.executable, "-m", "celery", "--app", "tests.support.celery_app:app", "worker"]
        options = ["--pool", request.param, "--concurrency", str(concurrency), "--without-mingle"]
        with child(*celery, *options, env={"CELERY_TEST_URL": redis.url}):
            yield

    return start


def outcome(app, result):
    """Read from the backend, so that no result object subscribes to Redis and outlives it."""
    ended = ("SUCCESS", "FAILURE")
    wait_for(lambda: app.backend.get_task_meta(result.id)["status"] in ended, 120)
    return app.backend.get_task_meta(result.id)["result"]


def test_the_user_reaches_every_kind_of_task(app, worker, serve, tmp_path):
    whoami, url = app.tasks["whoami"], serve(AuthMiddleware(app_with()))
    results = {}
    for user in USERS[:6]:
        with user_session(user, "s1"):
            results[user] = [
                whoami.delay(),
                whoami.apply_async(countdown=0.5),
                app.tasks["retrying"].delay(),
                chain(whoami.s(), whoami.s(), whoami.s()).delay(),
                *group(whoami.s(), whoami.s()).delay().results,
                chord([whoami.s(), whoami.s()], whoami.s()).delay(),
                app.send_task("call", [url]),
            ]
    with worker(2):
        for u, sent in results.items():
            expected = [[u], [u], [u, u], [u, u, u], [u], [u], [[u], [u], u], u]
            assert [outcome(app, each) for each in sent] == expected
    assert_seals_but_no_token(tmp_path)


def test_no_task_inherits_or_steals_a_user(app, worker, redis):
    whoami = app.tasks["whoami"]
    with user_session("alice", "s1"):
        alices = whoami.delay()
        app.tasks["careless"].delay()
    after, thiefs, last = whoami.delay(), app.tasks["retrying"].delay(), whoami.delay()
    messages = [json.loads(each) for each in redis.lrange("celery", 0, -1)]  # newest first
    messages[1]["headers"]["otel_identity_seal"] = messages[-1]["headers"]["otel_identity_seal"]
    redis.lset("celery", 1, json.dumps(messages[1]))
    with worker(1):
        assert [outcome(app, each) for each in (alices, after, last)] == [["alice"], [None], [None]]
        error = outcome(app, thiefs)
    assert (type(error), error.reason) == (SealError, "wrong_job")


def test_an_eager_task_runs_as_its_caller_and_cannot_change_them(app):
    with user_session("alice", "s1"):
        assert app.tasks["whoami"].apply().result == ["alice"]
        assert app.tasks["careless"].apply().failed()
        assert get_user_id() == "alice"
