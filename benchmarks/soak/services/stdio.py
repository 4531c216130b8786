"""The same `mcp` 1.x tool on stdio. The agent runs this module."""

import os

from benchmarks.soak.processes import favour_throughput
from benchmarks.soak.services.mcp1 import make_server
from benchmarks.soak.services.onward import by_httpx
from benchmarks.soak.services.worker import Hop, Worker


def main() -> None:
    worker = Worker()
    relay = worker.relaying(by_httpx())

    async def counted(number: int, hold: float, body: str) -> list[Hop]:
        worker.ledger.count("served")
        return await relay(number, hold, body)

    server = make_server(counted)
    favour_throughput()
    worker.open_control()
    server.run("stdio")
    os._exit(0)  # Its input ends when the run is killed, so there is no collector to wait for.


if __name__ == "__main__":
    main()
