import concurrent.futures
import contextvars
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import pytest
from opentelemetry import baggage, context, trace

from otel_identity import (
    get_user_id,
    instrument,
    keep_user,
    set_user_session,
    uninstrument,
    user_session,
    without_user,
)
from tests.support.peers import stock
from tests.support.tokens import USERS

pytestmark = pytest.mark.usefixtures("instrumented")


def seen_by(make_thread):
    seen = Future()
    make_thread(lambda: seen.set_result(get_user_id())).start()
    return seen.result(30)


def test_a_thread_or_timer_runs_as_its_starter():
    with user_session("alice", "s1"):
        assert seen_by(lambda work: threading.Thread(target=work)) == "alice"
        assert seen_by(lambda work: threading.Timer(0, work)) == "alice"


def test_also_when_the_starter_is_itself_a_daemon():
    seen = Future()

    def sync_endpoint():
        with user_session("alice", "s1"):
            seen.set_result(seen_by(lambda work: threading.Thread(target=work)))

    threading.Thread(target=sync_endpoint, daemon=True).start()
    assert seen.result(30) == "alice"


def test_a_worker_marked_as_a_daemon_by_a_daemon_keeps_no_user():
    seen = Future()

    def marked(work):
        thread = threading.Thread(target=work)
        thread.daemon = True
        return thread

    def sync_endpoint():
        with user_session("alice", "s1"):
            seen.set_result(seen_by(marked))

    threading.Thread(target=sync_endpoint, daemon=True).start()
    assert seen.result(30) is None


def test_a_pooled_thread_runs_each_job_as_its_submitter_and_keeps_nobody():
    with ThreadPoolExecutor(1) as pool:
        for user in USERS:
            with user_session(user, "s1"):
                assert pool.submit(get_user_id).result() == user
        pool.submit(set_user_session, "mallory", "s1").result()
        assert pool.submit(get_user_id).result() is None


def test_a_done_callback_does_not_run_as_whoever_started_the_pool():
    release, seen = threading.Event(), Future()
    with ThreadPoolExecutor(1) as pool:
        with user_session("alice", "s1"):
            pool.submit(release.wait, 30)
        with user_session("bob", "s2"):
            pool.submit(int).add_done_callback(lambda _: seen.set_result(get_user_id()))
        release.set()
        assert seen.result(30) is None


def test_a_worker_started_during_a_request_does_not_keep_that_user():
    jobs, seen = queue.Queue(), Future()
    with user_session("alice", "s1"):
        threading.Thread(target=lambda: jobs.get()(), daemon=True).start()
        pool = ThreadPool(1)
    with user_session("bob", "s2"), pool:
        jobs.put(lambda: seen.set_result(get_user_id()))
        assert (seen.result(30), pool.apply(get_user_id)) == (None, None)


class Subclass(threading.Thread):
    def __init__(self, work, **options):
        super().__init__(**options)
        self.work = work

    def run(self):
        self.work()


class DaemonByClass(Subclass):
    daemon = True


def marked(thread):
    thread.daemon = True
    return thread


KINDS = {
    "thread": (lambda work: threading.Thread(target=work), "alice"),
    "timer": (lambda work: threading.Timer(0, work), "alice"),
    "subclass": (Subclass, "alice"),
    "daemon": (lambda work: threading.Thread(target=work, daemon=True), None),
    "daemon timer": (lambda work: marked(threading.Timer(0, work)), None),
    "daemon subclass": (lambda work: Subclass(work, daemon=True), None),
    "daemon by class": (DaemonByClass, None),
}


@pytest.fixture(params=["alone", "stock first", "stock last"])
def beside_stock(request, instrumented):
    """OpenTelemetry's own instrumentor copies the whole context, user and all."""
    if request.param == "stock first":
        uninstrument()
    if request.param != "alone":
        stock("threading").ThreadingInstrumentor().instrument()
    if request.param == "stock first":
        instrument()
    yield
    if request.param == "stock first":
        uninstrument()
    if request.param != "alone":
        stock("threading").ThreadingInstrumentor().uninstrument()
        del threading.Timer.start  # It leaves one behind.


@pytest.mark.usefixtures("beside_stock")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_keeps_the_trace_and_baggage_and_only_a_daemon_drops_the_user(kind):
    (make, user), seen = KINDS[kind], Future()

    def look():
        seen.set_result((get_user_id(), trace.get_current_span(), baggage.get_baggage("tenant")))

    with user_session("alice", "s1"), trace.get_tracer("app").start_as_current_span("x") as span:
        context.attach(baggage.set_baggage("tenant", "acme"))
        make(look).start()
        assert seen.result(30) == (user, span, "acme")


@pytest.mark.parametrize("kind", KINDS)
def test_keep_user_and_without_user_decide_for_every_kind(kind):
    with user_session("alice", "s1"):
        for block, user in [(keep_user(), "alice"), (without_user(), None)]:
            with block:
                assert seen_by(KINDS[kind][0]) == user


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_a_process_pools_own_thread_keeps_no_user_even_under_keep_user():
    seen = Future()
    with ProcessPoolExecutor(1) as pool, user_session("alice", "s1"), keep_user():
        job = pool.submit(time.sleep, 0.2)
        job.add_done_callback(lambda _: seen.set_result((get_user_id(), threading.get_ident())))
        user, thread = seen.result(30)
        assert user is None or thread == threading.get_ident()
        assert pool.submit(get_user_id).result() is None


def test_a_pool_job_keeps_its_own_keyword_arguments():
    with ThreadPoolExecutor(1) as pool:
        given = {"job": 1, "ctx": 2, "function": 3, "pool": 4, "fn": 5}
        assert pool.submit(dict, **given).result() == given


UNDER_GEVENT = """
import sys
from gevent import monkey
from otel_identity import get_user_id, instrument, user_session
for step in (monkey.patch_all, instrument)[:: int(sys.argv[1])]:
    step()
import contextvars, threading, gevent, gevent.pool
from concurrent.futures import ThreadPoolExecutor
seen = []
look = lambda: seen.append(get_user_id())
class Subclass(threading.Thread):
    run = staticmethod(look)
def request(user):
    with user_session(user):
        gevent.sleep(0.01)
        return get_user_id()
with user_session("alice"):
    for daemon in (False, True):
        for thread in (threading.Thread(target=look), threading.Timer(0, look), Subclass()):
            thread.daemon = daemon
            thread.start()
            thread.join()
    ThreadPoolExecutor(1).submit(look).result()
    gevent.spawn(look).join()
    gevent.spawn(contextvars.copy_context().run, look).join()
print(*seen, *gevent.pool.Pool(2).map(request, "abc"))
"""


@pytest.mark.parametrize("order", ["1", "-1"])
def test_the_same_holds_under_gevent(order):
    command = [sys.executable, "-W", "ignore", "-c", UNDER_GEVENT, order]
    seen = subprocess.check_output(command, text=True, timeout=120)
    assert seen.split() == "alice alice alice None None None alice None alice a b c".split()


ASYNC_HOOKS_UNDER_GEVENT = """
from gevent import monkey
monkey.patch_all()
import asyncio, gevent.pool
from otel_identity import caller_from, get_user_id, require_identity
from otel_identity.apis import ExternalApi
from otel_identity.testing import auth_headers
async def is_revoked(user):
    await asyncio.sleep(0.2)
    return user.user_id == "c"
async def source(user):
    await asyncio.sleep(0.2)
    return "token-of-" + get_user_id()
api = ExternalApi("api", hosts=["localhost"], source=source)
def request(user):
    with caller_from(auth_headers(user), is_revoked=is_revoked, require_auth=False):
        gevent.sleep(1)
        return get_user_id() and require_identity() and api.token_sync()
print(*gevent.pool.Pool(3).map(request, "abc"))
"""


def test_greenlets_can_wait_for_async_hooks_at_the_same_time():
    command = [sys.executable, "-W", "ignore", "-c", ASYNC_HOOKS_UNDER_GEVENT]
    seen = subprocess.check_output(command, text=True, timeout=120)
    assert seen.split() == ["token-of-a", "token-of-b", "None"]


needs_3_14 = pytest.mark.skipif(sys.version_info < (3, 14), reason="new in Python 3.14")


@needs_3_14
@pytest.mark.parametrize("daemon", [False, True])
def test_a_thread_that_is_given_a_context_runs_as_that_contexts_user(instrumented, daemon):
    seen = []
    with user_session("alice"), keep_user():
        hers = contextvars.copy_context()
    with user_session("bob"):
        for given in (hers, contextvars.Context()):
            thread = threading.Thread(
                target=lambda: seen.append(get_user_id()), context=given, daemon=daemon
            )
            thread.start()
            thread.join()
    assert seen == ["alice", None]


@needs_3_14
def test_an_interpreter_pool_still_works(instrumented):
    with user_session("alice"), concurrent.futures.InterpreterPoolExecutor(1) as pool:
        assert pool.submit(pow, 2, 5).result() == 32
