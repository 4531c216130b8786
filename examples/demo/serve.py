"""The launcher's child: `serve <module:app> <listening socket's fd>`.

One byte down the lifeline means "start", and one byte back means "ready".
"""

import gc
import os
import socket
import sys
import threading
import time

import uvicorn
from uvicorn.importer import import_from_string

from examples.processes import LIFELINE_FD, exit_with_parent

GRACE = 10


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        os.write(LIFELINE_FD, b".")

    def wind_down(self) -> None:
        if self.started:
            # An orderly exit exports the last spans.
            self.should_exit = True
            time.sleep(GRACE)


def serve(app: str, listener: socket.socket) -> None:
    # With no log_config, uvicorn's lines go through the service's own format.
    config = uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=2)
    server, may_start = _Server(config), threading.Event()
    exit_with_parent(on_byte=may_start.set, wind_down=server.wind_down)
    # What is imported stays. Looking through it for garbage slows both the start and the exit.
    gc.disable()
    import_from_string(app)
    gc.freeze()
    gc.enable()
    may_start.wait()
    server.run([listener])


if __name__ == "__main__":
    serve(sys.argv[1], socket.socket(fileno=int(sys.argv[2])))
