"""Run the services, each in a process of its own, for the length of a `with` block.

with launch(env={"DEMO_REQUIRE_AUTH": "false"}) as services:
    httpx.post(f"{services.urls['front']}/chat", json={"text": "Hello"})
"""

import os
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from examples.demo.settings import url_variable

# Each comes after those that it calls.
CHAIN = {
    name: f"examples.demo.services.{name}:app" for name in ("notes", "writer", "planner", "front")
}
_ROOT = Path(__file__).resolve().parents[2]
_START_TIMEOUT = 120
_STOP_TIMEOUT = 15


class LaunchError(RuntimeError):
    """A service did not start."""


@dataclass(frozen=True)
class Services:
    urls: dict[str, str]
    pids: dict[str, int]
    env: dict[str, str] = field(repr=False)
    """What a caller adds to its own environment to join: the key, trusted hosts and URLs."""


@contextmanager
def launch(
    apps: Mapping[str, str] = CHAIN,
    *,
    env: Mapping[str, str] | None = None,
    log_dir: Path | None = None,
) -> Iterator[Services]:
    """Serve `apps`, a map of names to `module:app`, on free loopback ports.

    They load in parallel, start in order, and stop in reverse. They get a new JWT_SECRET, trust
    only each other, and inherit every variable but JWT_*; `env` wins over all of that. Each
    writes to `<log_dir>/<name>.log`, or else to our stderr. Raises LaunchError.
    """
    with ExitStack() as stack:
        # Bound here and inherited, so nothing can take a port between choosing and using it.
        listeners = {
            name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in apps
        }
        hosts = {name: f"127.0.0.1:{each.getsockname()[1]}" for name, each in listeners.items()}
        urls = {name: f"http://{host}" for name, host in hosts.items()}
        shared = {
            "JWT_SECRET": secrets.token_hex(32),
            "OTEL_IDENTITY_TRUSTED_HOSTS": ",".join(hosts.values()),
            "no_proxy": _no_proxy(),
            **{url_variable(name): url for name, url in urls.items()},
            **(env or {}),
        }
        inherited = {name: v for name, v in os.environ.items() if not name.startswith("JWT_")}
        children = []
        for name, app in apps.items():
            log = log_dir / f"{name}.log" if log_dir else None
            child = _Child(name, app, listeners[name], inherited | shared, log)
            stack.callback(child.stop)
            children.append(child)
            listeners[name].close()  # Or callers of a dead service would hang.
        for child in children:
            child.start()
        yield Services(urls, {child.name: child.process.pid for child in children}, shared)


def _no_proxy() -> str:
    """A proxy has another loopback than ours."""
    given = os.getenv("no_proxy") or os.getenv("NO_PROXY")
    return given if given == "*" else ",".join(filter(None, ["127.0.0.1", given]))


class _Child:
    def __init__(
        self, name: str, app: str, listener: socket.socket, env: dict[str, str], log: Path | None
    ) -> None:
        self.name, self._log = name, log
        self._lifeline, theirs = socket.socketpair()
        with theirs, ExitStack() as stack:
            output = stack.enter_context(log.open("wb")) if log else None
            fds = (listener.fileno(), theirs.fileno())
            self.process = subprocess.Popen(  # noqa: S603 - our own interpreter and module
                [sys.executable, "-m", "examples.demo.serve", app, *map(str, fds)],
                cwd=_ROOT,
                env=env,
                pass_fds=fds,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                # Ctrl-C reaches the launcher alone, which then stops its children in order.
                process_group=0,
            )

    def start(self) -> None:
        self._lifeline.settimeout(_START_TIMEOUT)
        try:
            self._lifeline.sendall(b".")
            ready = self._lifeline.recv(1)
        except OSError:
            ready = b""
        if not ready:
            self.stop()
            lines = self._log.read_text(errors="replace").splitlines() if self._log else []
            raise LaunchError("\n".join([f"The {self.name} service did not start.", *lines[-8:]]))

    def stop(self) -> None:
        self._lifeline.close()
        try:
            self.process.wait(_STOP_TIMEOUT)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.process.kill()
            self.process.wait()
