"""The call to the next service, over clients that all users share."""

import os
from functools import cache
from typing import Any

from benchmarks.soak.plan import TIMEOUT
from benchmarks.soak.services.worker import Relay

_CLIENTS = 5  # Odd, so that each of them calls both of two workers.


def next_url(number: int, hold: float) -> str:
    urls = os.environ["SOAK_NEXT"].split(",")
    return f"{urls[number % len(urls)]}/open?number={number}&hold={hold}"


def httpx_client() -> Any:
    import httpx

    limits = httpx.Limits(max_connections=None, keepalive_expiry=None)
    return httpx.AsyncClient(timeout=TIMEOUT, limits=limits, verify=False)


def by_httpx() -> Relay:
    # Several, as the work that httpx does for a request grows with its pool.
    clients = [httpx_client() for _ in range(_CLIENTS)]

    async def post(number: int, hold: float, body: str | bytes) -> Any:
        response = await clients[number % _CLIENTS].post(next_url(number, hold), content=body)
        return response.raise_for_status().json()

    return post


def by_aiohttp() -> Relay:
    import aiohttp

    session = cache(aiohttp.ClientSession)  # It needs a running loop, so the first caller makes it.

    async def post(number: int, hold: float, body: str | bytes) -> Any:
        url = next_url(number, hold)
        async with session().post(url, data=body, raise_for_status=True) as response:
            return await response.json()

    return post
