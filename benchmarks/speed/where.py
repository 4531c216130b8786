"""Where one service of the chain spends a request: `python -m benchmarks.speed.where SIDE`.

SIDE is `ours` or `stock`. It calls the application directly, so sockets and httpx are left out.
"""

import asyncio
import cProfile
import os
import pstats
import sys
from typing import Any

from benchmarks.speed import service
from benchmarks.speed.hops import SESSION, TRACEPARENT, USER
from otel_identity import create_token
from otel_identity.tokens.key_generation import new_secret

_REQUESTS = 2000


async def _ignore(_message: object = None) -> None:
    pass


async def _serve(app: Any, baggage: str) -> None:
    given = {"host": "back", "traceparent": TRACEPARENT, "baggage": baggage}
    for _ in range(_REQUESTS):
        headers = [(name.encode(), value.encode()) for name, value in given.items()]
        await app(
            {"type": "http", "method": "GET", "path": "/", "headers": headers}, _ignore, _ignore
        )


def main(side: str) -> None:
    os.environ["JWT_SECRET"] = new_secret()
    signed = f"identity.jwt={create_token(USER, SESSION)}"
    baggage = signed if side == "ours" else f"user.id={USER},session.id={SESSION}"
    app = getattr(service, f"{side}_back")
    with cProfile.Profile() as profile:
        asyncio.run(_serve(app, baggage))
    stats = pstats.Stats(profile)
    own = {key: row[2] for key, row in stats.stats.items() if "otel_identity" in key[0]}
    print(f"{stats.total_calls / _REQUESTS:.0f} calls a request")
    print(f"{sum(own.values()) / stats.total_tt:.0%} of the time in {len(own)} functions of ours")
    for key in sorted(own, key=own.get, reverse=True)[:6]:
        print(f"{own[key] / stats.total_tt:6.1%}  {os.path.basename(key[0])}: {key[2]}")


if __name__ == "__main__":
    main(sys.argv[1])
