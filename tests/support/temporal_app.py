"""Workflows for the default sandbox, which imports this file again, and their activities."""

import asyncio
import sys
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ApplicationError
from temporalio.worker.workflow_sandbox import SandboxRestrictions

from otel_identity import get_user_id, instrument, require_identity, user_session
from tests.support.deadline import DEADLINE

with workflow.unsafe.imports_passed_through():
    import httpx

# FastMCP, in the same process, installs beartype's import hook. Each sandbox would load it anew.
SandboxRestrictions.default.passthrough_modules.add("beartype")

RAN = []
RETRIES = RetryPolicy(timedelta(milliseconds=10), non_retryable_error_types=["AuthRequiredError"])
OPTIONS = {"start_to_close_timeout": timedelta(seconds=60), "retry_policy": RETRIES}


@activity.defn
async def in_task():
    RAN.append(activity.info().workflow_id)
    return get_user_id()


@activity.defn
def in_pool():
    return get_user_id()


@activity.defn
async def third_attempt():
    if activity.info().attempt < 3:
        user_session("mallory", "s0").__enter__()  # and never left
        raise KeyError
    return get_user_id()


@activity.defn
async def needs_user():
    return require_identity().user_id


@activity.defn
async def call(url):
    async with httpx.AsyncClient(verify=False, timeout=DEADLINE) as client:
        return (await client.get(url)).json()["user"]


@activity.defn
async def hang_once():
    while activity.info().attempt == 1:
        print("hanging", flush=True)
        activity.heartbeat()
        await asyncio.sleep(0.2)
    return get_user_id()


@activity.defn
async def start_another():
    info = activity.info()
    return await activity.client().execute_workflow(
        "Steps", ["in_task"], id=f"{info.workflow_id}/another", task_queue=info.task_queue
    )


@workflow.defn
class Steps:
    """Each step is an activity's name or `[verb, *arguments]`. Returns whom each one ran as."""

    def __init__(self):
        self.seen, self.released = [], False
        self.made_as = get_user_id()

    @workflow.run
    async def run(self, steps, before=()):
        self.seen[:0] = before
        for number, step in enumerate(steps, 1):
            match step:
                case ["continue", name]:
                    workflow.continue_as_new(args=[steps[number:], self.seen], workflow=name)
                case ["wait"]:
                    await workflow.wait_condition(lambda: self.released)
                    await workflow.wait_condition(workflow.all_handlers_finished)
                case _:
                    self.seen.append(await self.take(step))
        return self.seen

    async def take(self, step):
        match step:
            case ["local", name]:
                return await workflow.execute_local_activity(name, **OPTIONS)
            case ["child", steps, *child_id]:
                return await workflow.execute_child_workflow(
                    "Steps", steps, id=child_id[0] if child_id else None
                )
            case ["together", *steps]:
                return await asyncio.gather(*map(self.take, steps))
            case ["call", url]:
                return await workflow.execute_activity(call, url, **OPTIONS)
            case ["own code"]:
                return get_user_id() or self.made_as
            case ["fail once"]:
                if workflow.info().attempt == 1:
                    raise ApplicationError("again")
                return "second attempt"
            case ["nexus"]:
                nexus = workflow.create_nexus_client(service="absent", endpoint="absent")
                return bool(asyncio.create_task(nexus.start_operation("absent", None)))
            case ["cancelled nexus", endpoint]:
                nexus = workflow.create_nexus_client(service="Service", endpoint=endpoint)
                operation = await nexus.start_operation("operation", None)
                return operation.cancel()
            case "hang_once":
                beat = timedelta(seconds=2)
                return await workflow.execute_activity(step, heartbeat_timeout=beat, **OPTIONS)
        return await workflow.execute_activity(step, **OPTIONS)

    @workflow.signal
    async def note(self, steps):
        self.seen.extend([await self.take(step) for step in steps])

    @workflow.signal
    async def release(self, steps):
        await self.note(steps)
        self.released = True

    @workflow.update
    async def do(self, steps):
        return [await self.take(step) for step in steps]

    @do.validator
    def check(self, steps):
        assert get_user_id() is None

    @workflow.query
    def own_code(self):
        return get_user_id()


@workflow.defn
class OtherSteps(Steps):
    @workflow.run
    async def run(self, steps, before=()):
        return await super().run(steps, before)


WORKFLOWS = [Steps, OtherSteps]
ACTIVITIES = [in_task, in_pool, third_attempt, needs_user, call, hang_once, start_another]


async def main(address, queue):
    from concurrent.futures import ThreadPoolExecutor

    from temporalio.client import Client
    from temporalio.worker import Worker

    from otel_identity.integrations.temporal import IdentityInterceptor

    instrument()
    async with Worker(
        await Client.connect(address, interceptors=[IdentityInterceptor()]),
        task_queue=queue,
        workflows=WORKFLOWS,
        activities=ACTIVITIES,
        activity_executor=ThreadPoolExecutor(100),
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=1),
    ):
        await asyncio.sleep(170)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
