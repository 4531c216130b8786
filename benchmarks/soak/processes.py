"""Child processes that cannot outlive their parent."""

import gc
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class Child:
    """Runs `python -m module`, and appends all that it prints to `output`."""

    def __init__(
        self,
        module: str,
        arguments: Sequence[object],
        env: Mapping[str, str],
        output: Path,
        fds: Sequence[int] = (),
    ) -> None:
        self.output = output
        with output.open("ab") as file:
            self.process = subprocess.Popen(
                [sys.executable, "-m", module, *map(str, arguments)],
                cwd=ROOT,
                env=env,
                pass_fds=fds,
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
                process_group=0,  # Ctrl-C reaches the parent alone.
            )

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()

    def last_words(self) -> str:
        return "\n".join(self.output.read_text(errors="replace").splitlines()[-15:])


def favour_throughput() -> None:
    """A dozen busy processes share few cores. Call it once the imports are done."""
    gc.freeze()
    gc.set_threshold(20_000)
    if hasattr(os, "SCHED_BATCH"):
        # A process that wakes another then keeps its core, and its warm caches.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def exit_with_parent() -> None:
    """In a child. The kernel closes its stdin however the parent dies."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Port:
    """A loopback port that stays ours, and refuses connections, while its server is down."""

    def __init__(self) -> None:
        self._holder = socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self._holder.bind(("127.0.0.1", 0))
        self.address = self._holder.getsockname()
        self.url = f"http://127.0.0.1:{self.address[1]}"

    def listen(self) -> socket.socket:
        return socket.create_server(self.address, reuse_port=True, backlog=1024)

    def refuses(self) -> bool:
        try:
            socket.create_connection(self.address, timeout=5).close()
        except ConnectionRefusedError:
            return True
        return False

    def close(self) -> None:
        self._holder.close()
