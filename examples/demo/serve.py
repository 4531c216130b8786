"""The launcher's child: `serve <module:app> <listening socket's fd> <lifeline's fd>`.

The lifeline is a socket to the launcher. One byte down it means "start", and one byte back means
"ready". Its end means "stop", and the kernel ends it however the launcher dies.
"""

import os
import socket
import sys
import threading
import time

import uvicorn
from uvicorn.importer import import_from_string

GRACE = 10


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, lifeline: socket.socket) -> None:
        super().__init__(config)
        self.lifeline = lifeline
        self.may_start = threading.Event()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self.lifeline.sendall(b".")

    def obey_launcher(self) -> None:
        try:
            while self.lifeline.recv(1):
                self.may_start.set()
        finally:
            if self.started:
                # An orderly exit exports the last spans.
                self.should_exit = True
                time.sleep(GRACE)
            os._exit(1)


def serve(app: str, listener: socket.socket, lifeline: socket.socket) -> None:
    # With no log_config, uvicorn's lines go through the service's own format.
    config = uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=2)
    server = _Server(config, lifeline)
    threading.Thread(target=server.obey_launcher, daemon=True).start()
    import_from_string(app)
    server.may_start.wait()
    server.run([listener])


if __name__ == "__main__":
    serve(sys.argv[1], *(socket.socket(fileno=int(fd)) for fd in sys.argv[2:]))
