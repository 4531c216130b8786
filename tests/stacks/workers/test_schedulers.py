"""APScheduler and aiojobs, each started by the first request that needs it."""

import asyncio
from concurrent.futures import Future

import aiojobs
import pytest
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.schedulers.background import BackgroundScheduler

from otel_identity import carry, get_user_id
from otel_identity.testing import assert_isolated_async


def sync_job(reply):
    reply.set_result(get_user_id())


async def async_job(reply):
    sync_job(reply)


@pytest.mark.parametrize("carried", [False, True])
@pytest.mark.parametrize(
    ("make", "job"),
    [
        (AsyncIOScheduler, sync_job),
        (AsyncIOScheduler, async_job),
        (BackgroundScheduler, sync_job),
        (lambda: BackgroundScheduler(daemon=False), sync_job),
    ],
)
async def test_a_scheduled_job_has_no_user_but_the_one_it_carries(make, job, carried):
    scheduler, seen = make(), set()

    async def ask():
        scheduler.running or scheduler.start()
        reply = Future()
        scheduler.add_job(carry(job) if carried else job, args=[reply], misfire_grace_time=None)
        seen.add(user := await asyncio.wrap_future(reply))
        return user

    try:
        await assert_isolated_async(ask, allow_anonymous=not carried)
    finally:
        scheduler.shutdown()
        await asyncio.sleep(0)
    assert carried or seen == {None}


async def test_a_waiting_aiojobs_job_runs_as_the_user_who_spawned_it():
    async def work():
        await asyncio.sleep(0)
        return get_user_id()

    async with aiojobs.Scheduler(limit=1) as scheduler:

        async def ask():
            return await (await scheduler.spawn(work())).wait()

        await assert_isolated_async(ask)
