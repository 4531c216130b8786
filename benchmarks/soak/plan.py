"""How much is done, and what each numbered request is."""

import math
import random
from dataclasses import dataclass, replace
from functools import cached_property

from benchmarks.soak.resident import MB
from benchmarks.soak.routes import ROUTES, SERVICES

VISIT = 4  # requests in one `user_session`, so that tokens are both new and seen before
LARGE_BODY = 96 * 1024  # past 64 KiB, uvicorn pauses reading and resumes inside the request
ABORTS = ("cancel", "disconnect", "timeout")
KINDS = {"plain": 92, "large": 5, **dict.fromkeys(ABORTS, 1)}
SESSION_PREFIX = "sess-"
TIMEOUT = 60

_ANONYMOUS_EVERY = 11
_HOLD = 0.4  # The last hop keeps a doomed request this long, which is past any caller's patience.
_BODIES = {"large": "x " * (LARGE_BODY // 2)}
_DEFAULT_MEMO = 4096
_TRACE_TAG = 0x50A4_50A4_50A4_50A4

Caller = tuple[str | None, str | None]
NOBODY: Caller = (None, None)


@dataclass(frozen=True)
class Plan:
    replies: int
    users: int
    tokens: int
    hosts: int
    token_lifetime: int
    outage: float
    deadline: float
    workers: int  # of each service
    most_growth: int  # of a worker, once it is warm
    even: bool = False  # Every route has the same share.
    routes: tuple[str, ...] = tuple(ROUTES)
    clients: int = 6
    callers_per_client: int = 4

    @property
    def most_requests(self) -> int:
        """Traffic goes on until the faults are over, but never past this."""
        return 2 * self.replies + 100_000

    @cached_property
    def shares(self) -> dict[str, float]:
        weights = {route: 1 if self.even else ROUTES[route].share for route in self.routes}
        return {route: weight / sum(weights.values()) for route, weight in weights.items()}

    @property
    def services(self) -> list[str]:
        return [name for name in SERVICES if self._through(name)]

    def fewest_replies(self, route: str) -> int:
        """Four standard deviations under the route's share."""
        expected = self.replies * self.shares[route]
        return max(1, int(expected - 4 * math.sqrt(expected)))

    def memo_size(self, service: str) -> int:
        """The default, or less where a worker's traffic would not fill that by half-way."""
        workers = self.workers * max(1, SERVICES[service].forks)
        by_half_way = self.replies / 2 * self._through(service) / workers
        return max(1, min(_DEFAULT_MEMO, int(by_half_way / VISIT)))

    def scaled_to(self, replies: int) -> "Plan":
        """Three visits for each user, as some are anonymous. A power of ten skips no user."""
        users = 10 ** int(math.log10(max(1, replies // (3 * VISIT))))
        return replace(self, replies=replies, users=min(self.users, users))

    def _through(self, service: str) -> float:
        return sum(share for name, share in self.shares.items() if service in ROUTES[name].services)


FULL = Plan(
    replies=250_000,
    users=1000,
    tokens=1_000_000,
    hosts=20_000,
    token_lifetime=20,
    outage=45,
    deadline=4 * 3600,
    workers=2,
    most_growth=5 * MB,
)
SHORT = Plan(
    replies=1200,
    users=100,
    tokens=20_000,
    hosts=500,
    token_lifetime=3,
    outage=2,
    deadline=600,
    workers=1,
    most_growth=10 * MB,
    even=True,
)


@dataclass(frozen=True)
class Call:
    number: int
    route: str
    kind: str
    worker: int
    patience: float  # before a deliberate abort
    guarded: bool  # on plain HTTP: the path refuses nobody

    @classmethod
    def numbered(cls, number: int, plan: Plan) -> "Call":
        dice = random.Random(number)
        (route,) = dice.choices(list(plan.shares), list(plan.shares.values()))
        (kind,) = dice.choices(list(KINDS), list(KINDS.values()))
        is_http = ROUTES[route].client in ("httpx", "aiohttp")
        guarded = is_http and kind == "plain" and dice.random() < 0.3
        worker = dice.randrange(plan.workers)
        return cls(number, route, kind, worker, dice.uniform(0.001, 0.15), guarded)

    @property
    def body(self) -> str:
        return _BODIES.get(self.kind, "hello")

    @property
    def hold(self) -> float:
        return _HOLD if self.kind in ABORTS else 0

    @property
    def timeout(self) -> float:
        return self.patience if self.kind == "timeout" else TIMEOUT

    @property
    def arguments(self) -> dict[str, object]:
        return {"number": self.number, "hold": self.hold, "body": self.body}

    @property
    def path(self) -> str:
        query = f"number={self.number}&hold={self.hold}&route={self.route}"
        return f"/{'guarded' if self.guarded else 'open'}?{query}"


def caller_of(number: int, users: int) -> Caller:
    visit = number // VISIT
    if visit % _ANONYMOUS_EVERY == 0:
        return NOBODY
    return f"user-{visit % users}", f"{SESSION_PREFIX}{visit}"


def tenant_of(session_id: str | None) -> str | None:
    """One user's visits are in two tenants, and in none."""
    visit = (session_id or "").removeprefix(SESSION_PREFIX)
    return (None, None, "acme", "globex")[int(visit) % 7 % 4] if visit.isdecimal() else None


def trace_id_of(number: int) -> int:
    """With the number in the trace id, any process knows whose span or log line it should be."""
    return _TRACE_TAG << 64 | number


def number_of(trace_id: int) -> int | None:
    return trace_id & (2**64 - 1) if trace_id >> 64 == _TRACE_TAG else None
