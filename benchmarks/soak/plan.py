"""How much is done, and what each numbered request is."""

import random
from dataclasses import dataclass

VISIT = 4  # requests in one `user_session`, so that tokens are both new and seen before
LARGE_BODY = 96 * 1024  # past 64 KiB, uvicorn pauses reading and resumes inside the request
ROUTES = {"http": 94, "mcp": 3, "a2a": 3}
ABORTS = ("cancel", "disconnect", "timeout")
KINDS = {"plain": 92, "large": 5, **dict.fromkeys(ABORTS, 1)}
SESSION_PREFIX = "sess-"

_ANONYMOUS_EVERY = 11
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
    workers: int = 2
    clients: int = 6
    callers_per_client: int = 4

    @property
    def most_requests(self) -> int:
        """Traffic goes on until the faults are over, but never past this."""
        return self.replies + 100_000


FULL = Plan(100_000, 1000, 1_000_000, 20_000, token_lifetime=20, outage=45, deadline=2400)
SHORT = Plan(1500, 100, 20_000, 500, token_lifetime=3, outage=2, deadline=300)


@dataclass(frozen=True)
class Call:
    number: int
    route: str
    kind: str
    worker: int
    patience: float  # before a deliberate abort
    guarded: bool  # on HTTP: the path refuses nobody

    @classmethod
    def numbered(cls, number: int, workers: int) -> "Call":
        dice = random.Random(number)
        (route,) = dice.choices(list(ROUTES), list(ROUTES.values()))
        (kind,) = dice.choices(list(KINDS), list(KINDS.values()))
        guarded = route == "http" and kind == "plain" and dice.random() < 0.3
        return cls(number, route, kind, dice.randrange(workers), dice.uniform(0.001, 0.15), guarded)


def caller_of(number: int, users: int) -> Caller:
    visit = number // VISIT
    if visit % _ANONYMOUS_EVERY == 0:
        return NOBODY
    return f"user-{visit % users}", f"{SESSION_PREFIX}{visit}"


def trace_id_of(number: int) -> int:
    """With the number in the trace id, any process knows whose span or log line it should be."""
    return _TRACE_TAG << 64 | number


def number_of(trace_id: int) -> int | None:
    return trace_id & (2**64 - 1) if trace_id >> 64 == _TRACE_TAG else None
