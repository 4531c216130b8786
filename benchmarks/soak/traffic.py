"""Send the requests, and check each reply against its caller."""

import asyncio
import time
from collections.abc import Collection
from contextlib import AsyncExitStack, nullcontext
from typing import Any

import httpx
from opentelemetry import trace

from benchmarks.soak import plants
from benchmarks.soak.clients import Clients, HungUpError
from benchmarks.soak.cluster import Cluster
from benchmarks.soak.ledger import ACTORS, FAILED, LOST, WRONG, Ledger
from benchmarks.soak.plan import (
    NOBODY,
    VISIT,
    Call,
    Caller,
    Plan,
    caller_of,
    tenant_of,
    trace_id_of,
)
from benchmarks.soak.routes import ROUTES
from otel_identity import user_session

_EXPECTED_ERRORS = {"disconnect": HungUpError, "timeout": (TimeoutError, httpx.TimeoutException)}


class Traffic:
    def __init__(
        self, plan: Plan, cluster: Cluster, ledger: Ledger, planted: Collection[str]
    ) -> None:
        self._plan, self._cluster, self._ledger, self._planted = plan, cluster, ledger, planted
        self._visits = iter(range(0, plan.most_requests, VISIT))
        self._under_way: set[int] = set()
        self._began = time.monotonic()
        self.users: set[str] = set()
        self.ends_at = plan.most_requests  # replies
        self.ended = False

    @property
    def replies(self) -> int:
        return self._ledger.counts["replies"]

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            plan = self._plan
            shared = [await Clients(plan, self._cluster).open(stack) for _ in range(plan.clients)]
            async with asyncio.TaskGroup() as group:
                for clients in shared * plan.callers_per_client:
                    group.create_task(self._visit_after_visit(clients))
        self.ended = True

    async def reach(self, replies: float) -> None:
        while self.replies < replies and not self.ended:
            await asyncio.sleep(0.05)

    async def finish_visits(self) -> None:
        """Wait for those that are under way now."""
        visits = set(self._under_way)
        while visits & self._under_way:
            await asyncio.sleep(0.05)

    def say(self, text: str) -> None:
        elapsed = time.monotonic() - self._began
        print(f"  {elapsed:4.0f} s {self.replies:8,} replies  {text}", flush=True)

    async def _visit_after_visit(self, clients: Clients) -> None:
        while self.replies < self.ends_at and (first := next(self._visits, None)) is not None:
            self._under_way.add(first)
            caller = caller_of(first, self._plan.users)
            tenant = tenant_of(caller[1])
            with nullcontext() if caller == NOBODY else user_session(*caller, tenant_id=tenant):
                for number in range(first, first + VISIT):
                    call = Call.numbered(number, self._plan)
                    if not plants.withholds(self._planted, self._plan, call):
                        with trace.use_span(_parent_span(number)):
                            await self._call(clients, call, caller)
            self._under_way.remove(first)

    async def _call(self, clients: Clients, call: Call, caller: Caller) -> None:
        self._ledger.count("requests")
        sending = clients.send(call)
        try:
            if call.kind == "cancel":
                sending = asyncio.create_task(sending)
                asyncio.get_running_loop().call_later(call.patience, sending.cancel)
                await asyncio.wait([sending])
                if sending.cancelled():
                    self._ledger.count(f"{call.route} cancel")
                    return
            hops = await sending
        except _EXPECTED_ERRORS.get(call.kind, ()):
            self._ledger.count(f"{call.route} {call.kind}")
        except Exception as error:
            self._ledger.violation(FAILED, call.route, f"{call}: {error!r}")
        else:
            check_reply(self._ledger, call, caller, hops)
            if caller != NOBODY:
                self.users.add(caller[0])


def check_reply(
    ledger: Ledger, call: Call, caller: Caller, hops: list[dict[str, Any]] | None
) -> None:
    what = f"{call.route} request {call.number}"
    ledger.count("replies")
    ledger.count(f"{call.route} replies")
    ledger.count(f"{call.route} anonymous", caller == NOBODY)
    ledger.count(f"{call.route} large", call.kind == "large")
    must_refuse = call.guarded and caller == NOBODY
    if hops is None:
        if must_refuse:
            ledger.count("refused")
        else:
            ledger.violation(FAILED if caller == NOBODY else LOST, "a reply", f"{what} got a 401")
        return
    if must_refuse:
        ledger.violation(WRONG, "a reply", f"{what} was admitted without a user")
    route, services = ROUTES[call.route], [hop["worker"].partition("-")[0] for hop in hops]
    if services != route.hops:
        ledger.violation(FAILED, "a reply", f"{what} missed a hop: {hops}")
    for service, hop in zip(services, hops, strict=True):
        ledger.count("hop reports")
        if hop["user"] and service in route.services:
            actors = route.actors_at(service)
            ledger.count("hop reports with actors", bool(actors))
            if hop["actors"] != actors:
                detail = f"{what} at {hop['worker']}: {hop['actors']}, expected {actors}"
                ledger.violation(ACTORS, "a reply", detail)
        ledger.compare(
            "a reply", f"{what} at {hop['worker']}", (hop["user"], hop["session"]), caller
        )
        if (hop["number"], hop["size"]) != (call.number, len(call.body)):
            ledger.violation(FAILED, "a reply", f"{what} got another request's answer: {hop}")


def _parent_span(number: int) -> trace.Span:
    sampled = trace.TraceFlags(trace.TraceFlags.SAMPLED)
    return trace.NonRecordingSpan(trace.SpanContext(trace_id_of(number), 1, True, sampled))
