"""Run the configurations in collector/ on free loopback ports, for the length of a `with` block."""

import json
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlencode

from examples.demo.launcher import LaunchError

ROOT = Path(__file__).resolve().parents[2]
_LISTENERS = ("COLLECTOR_GRPC", "COLLECTOR_HTTP", "JAEGER_OTLP", "JAEGER_HTTP", "JAEGER_GRPC")
_START_TIMEOUT = 120
_STOP_TIMEOUT = 15
# The end of stdin stops the program's own process group, and the kernel ends it however we die.
_LIFELINE = 'exec 3<&0; (read -r _ <&3; kill 0) & exec "$@"'


@dataclass(frozen=True)
class Stack:
    otlp_url: str
    jaeger_url: str
    processes: Mapping[str, subprocess.Popen[bytes]]

    def search_link(self, service: str, tags: Mapping[str, str]) -> str:
        query = {"service": service, "tags": json.dumps(tags, separators=(",", ":"))}
        return f"{self.jaeger_url}/search?{urlencode(query, quote_via=quote)}"


@contextmanager
def running(
    jaeger: str | Path, otelcol: str | Path, folder: Path, env: Mapping[str, str] | None = None
) -> Iterator[Stack]:
    """The programs' own output, and the logs and metrics that they receive, go in `folder`."""
    ports = _free_ports()
    settings = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
    settings |= {"COLLECTOR_DATA": str(folder), **(env or {})}
    with (
        _program("jaeger", jaeger, settings, folder, ports["JAEGER_OTLP"]) as store,
        _program("collector", otelcol, settings, folder, ports["COLLECTOR_HTTP"]) as collector,
    ):
        yield Stack(
            otlp_url=f"http://{settings['COLLECTOR_HTTP']}",
            jaeger_url=f"http://{settings['JAEGER_HTTP']}",
            processes={"jaeger": store, "collector": collector},
        )


def _free_ports() -> dict[str, int]:
    with ExitStack() as held:
        return {
            name: held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for name in _LISTENERS
        }


@contextmanager
def _program(
    name: str, path: str | Path, env: Mapping[str, str], folder: Path, last_port: int
) -> Iterator[subprocess.Popen[bytes]]:
    log = folder / f"{name}.log"
    with log.open("wb") as output:
        process = subprocess.Popen(  # noqa: S603 - the programs that `make peers` built
            ["/bin/sh", "-c", _LIFELINE, name, path, "--config", f"collector/{name}.yaml"],
            cwd=ROOT,
            env=env,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            process_group=0,
        )
    try:
        if not _comes_up(process, last_port):
            lines = log.read_text(errors="replace").splitlines()
            raise LaunchError("\n".join([f"The {name} program did not start.", *lines[-8:]]))
        yield process
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=_STOP_TIMEOUT)  # Closes stdin.
        process.kill()
        process.wait()


def _comes_up(process: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + _START_TIMEOUT
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
            return True
        time.sleep(0.05)
    return False
