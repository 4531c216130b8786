"""Delegation through the job engines. Neither producer nor worker can sign for a user."""

import sys

import pytest
from celery import chain
from temporalio.client import WorkflowFailureError

from otel_identity import SealError, narrow
from tests.integrations import test_celery as celery
from tests.integrations import test_dramatiq_recipe as dramatiq
from tests.integrations import test_temporal as temporal
from tests.support import celery_tasks
from tests.support.delegated import READ, reported
from tests.support.processes import child
from tests.support.stores import assert_seals_but_no_credential, stored_in

pytestmark = pytest.mark.usefixtures("planner")
app, worker, tracer, collector = celery.app, celery.worker, celery.tracer, celery.collector
temporal_server, tasks = temporal.temporal_server, dramatiq.tasks
FROM_THE_WORKER = reported("front", "planner", "worker", scopes=[READ])


def test_celery(planner, mesh, reporter, app, worker, redis, tmp_path):
    url = reporter(callers=["worker"])
    with worker("fork", concurrency=1, **mesh.env("worker")):
        with planner.serving(), narrow(READ):
            steps = [celery_tasks.retrying.si(label=f"step {n}") for n in range(4)]
            last = chain(*steps, celery_tasks.call.si(url, "call")).delay()
        celery.outcome(app, last)
        assert redis.sismember("notes", f"call={FROM_THE_WORKER}")

        # Celery ignores what a signal raises, and sends the message all the same.
        with planner.serving(links=10):
            unsealed = [celery_tasks.note.delay(label="unsealed")]
        with planner.serving(links=9):  # This one is the worker's to seal.
            unsealed += [(celery_tasks.whoami.s() | celery_tasks.note.s(label="unsealed")).delay()]
        planner.start("record")
        with planner.serving():
            unsealed += [app.send_task("note", kwargs={"label": "unsealed"})]
        for each in unsealed:
            error = celery.outcome(app, each)
            assert isinstance(error, SealError)
            assert "could not seal" in str(error)
    assert not [each for each in redis.smembers("notes") if each.startswith(b"unsealed")]
    assert_seals_but_no_credential(stored_in(tmp_path))


async def test_temporal(planner, mesh, reporter, temporal_server):
    async def start(*steps):
        return await rig.client.start_workflow("Steps", list(steps), **rig.options())

    await (rig := temporal.Rig(temporal_server)).connect()
    call = ["call", reporter(callers=["worker"])]
    command = sys.executable, "-c", WORKER, temporal_server, rig.queue
    with child(*command, env=mesh.env("worker")):
        with planner.serving(), narrow(READ):
            handle = await start(call, ["child", [call]], ["continue", "OtherSteps"], call)
        assert await handle.result() == [FROM_THE_WORKER, [FROM_THE_WORKER], FROM_THE_WORKER]

        with planner.serving(links=9):
            too_long = await start("in_task", ["child", ["in_task"]])
        with pytest.raises(WorkflowFailureError) as raised:
            await too_long.result()
    cause = raised.value.cause.cause.cause
    assert (cause.type, cause.details) == ("SealError", ("oversized",))
    histories = await rig.histories(rig.first_run(handle))
    events = [event.SerializeToString() for each in histories for event in each.events]
    assert_seals_but_no_credential(b"\n".join(events))


WORKER = "import asyncio, sys, tests.support.temporal_app as a; asyncio.run(a.main(*sys.argv[1:]))"


def test_the_dramatiq_recipe(planner, mesh, tasks, redis, tmp_path):
    with planner.serving(links=10), pytest.raises(dramatiq.MiddlewareError, match="cannot grow"):
        tasks.plain.send("unsealed")
    with planner.serving():
        tasks.careless.send("retried")
        tasks.sending.send("sent on")
    command = sys.executable, "-m", "dramatiq", "tasks", "--processes", "1", "--threads", "1"
    with child(*command, cwd=tmp_path / "code", env=mesh.env("worker")):
        assert dramatiq.seen(redis, 2) == [["retried", "alice"], ["sent on", "alice"]]
    assert_seals_but_no_credential(stored_in(tmp_path))
