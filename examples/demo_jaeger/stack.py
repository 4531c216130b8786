"""Run the configurations in collector/ on free loopback ports, for the length of a `with` block."""

import io
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from examples.processes import ROOT, Child, LaunchError
from otel_identity import cli


class Server:
    """A program that can be killed and started again. Its output goes to a file in `folder`."""

    def __init__(
        self,
        name: str,
        command: Sequence[object],
        env: Mapping[str, str],
        folder: Path,
        is_ready: Callable[[], object],
        cwd: Path = ROOT,
    ) -> None:
        self.name, self._ready = name, is_ready
        self._start = partial(Child, command, env=env, log=folder / f"{name}.log", cwd=cwd)

    def __enter__(self) -> Self:
        self.child = self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self.child.stop()

    def wait_until_ready(self) -> None:
        self.child.wait_until(self._ready, f"The {self.name} program did not start.", timeout=240)

    def start_again(self) -> None:
        self.child = self._start(append=True)
        self.wait_until_ready()


@dataclass(frozen=True)
class Stack:
    otlp_url: str
    jaeger_url: str
    servers: Mapping[str, Server]

    def trace_url(self, service: str, **ids: str | None) -> str:
        """What `otel-identity trace-url` prints for `user`, `session` and `tenant`."""
        options = {"jaeger": self.jaeger_url, "service": service, **ids}
        with redirect_stdout(io.StringIO()) as output:
            cli.main(["trace-url", *(f"--{k}={v}" for k, v in options.items() if v is not None)])
        return output.getvalue().strip()

    def check_running(self) -> None:
        for name, server in self.servers.items():
            if (status := server.child.process.poll()) is not None:
                raise LaunchError(f"The {name} program stopped, with status {status}.")


@contextmanager
def running(
    jaeger_path: str | Path,
    otelcol_path: str | Path,
    folder: Path,
    env: Mapping[str, str] | None = None,
) -> Iterator[Stack]:
    """The programs' own output, and the logs and metrics that they receive, go in `folder`."""
    with ExitStack() as held:
        store, jaeger_url, way_in = jaeger(held, jaeger_path, "jaeger.yaml", env or {}, folder)
        env = {"JAEGER_OTLP": way_in, **(env or {})}
        front, otlp_url = collector(held, otelcol_path, ["collector.yaml"], env, folder)
        yield Stack(otlp_url, jaeger_url, {"jaeger": store, "collector": front})


def jaeger(
    held: ExitStack,
    path: str | Path,
    config: str,
    env: Mapping[str, str],
    folder: Path,
    name: str = "jaeger",
) -> tuple[Server, str, str]:
    """The running server, the URL of its UI, and its OTLP address."""
    own = _addresses("JAEGER_OTLP", "JAEGER_HTTP", "JAEGER_GRPC")
    command = [path, f"--config=collector/{config}"]
    is_ready = partial(accepts, int(own["JAEGER_HTTP"].partition(":")[2]))
    server = held.enter_context(Server(name, command, {**own, **env}, folder, is_ready))
    server.wait_until_ready()
    return server, f"http://{own['JAEGER_HTTP']}", own["JAEGER_OTLP"]


def collector(
    held: ExitStack, path: str | Path, configs: Sequence[str], env: Mapping[str, str], folder: Path
) -> tuple[Server, str]:
    """The running server, and the URL at which it takes OTLP."""
    own = {**_addresses("COLLECTOR_GRPC", "COLLECTOR_HTTP"), "COLLECTOR_DATA": str(folder)}
    command = [path, *(f"--config=collector/{each}" for each in configs)]
    is_ready = partial(accepts, int(own["COLLECTOR_HTTP"].partition(":")[2]))
    server = held.enter_context(Server("collector", command, {**own, **env}, folder, is_ready))
    server.wait_until_ready()
    return server, f"http://{own['COLLECTOR_HTTP']}"


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def accepts(port: int) -> bool:
    with socket.create_connection(("127.0.0.1", port), timeout=1):
        return True


def _addresses(*names: str) -> dict[str, str]:
    ports = free_ports(len(names))
    return {name: f"127.0.0.1:{port}" for name, port in zip(names, ports, strict=True)}
