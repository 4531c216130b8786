"""A server process: `serve <module of services> <listening socket's fd>`."""

import importlib
import socket
import sys

from benchmarks.soak.processes import favour_throughput
from examples.processes import exit_with_parent


def main(service: str, fd: str) -> None:
    exit_with_parent()
    module = importlib.import_module(f"benchmarks.soak.services.{service}")
    if hasattr(module, "serve"):
        module.serve(int(fd))
    else:
        _serve_asgi(module.make_app(), int(fd))


def _serve_asgi(app: object, fd: int) -> None:
    import uvicorn

    # No idle connection is closed: that races with its next request, whatever carries the user.
    config = uvicorn.Config(
        app, loop="asyncio", http="h11", log_config=None, timeout_keep_alive=3600
    )
    favour_throughput()
    uvicorn.Server(config).run([socket.socket(fileno=fd)])


if __name__ == "__main__":
    main(*sys.argv[1:])
