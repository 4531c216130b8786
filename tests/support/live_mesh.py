"""A mesh whose services are processes on loopback, each running mesh_service.py."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import httpx

from tests.support.deadline import DEADLINE
from tests.support.mesh import Mesh
from tests.support.processes import child
from tests.support.servers import Recorder, address, listener, running
from tests.support.tokens import token_in


class LiveMesh(Mesh):
    def __init__(self, folder, stack):
        super().__init__(folder)
        self.urls, self._sockets, self._stack = {}, {}, stack
        self.client = stack.enter_context(httpx.Client(timeout=DEADLINE, trust_env=False))

    def reserve(self, name):
        """The address at which `start` will serve. Calls to it wait until then."""
        sock = self._sockets[name] = self._stack.enter_context(listener())
        self.urls[name] = f"http://127.0.0.1:{sock.getsockname()[1]}"
        return address(self.urls[name])

    def start(self, name, env):
        unset = {each: "" for each in os.environ if each.startswith(("JWT_", "OTEL_"))}
        with self._sockets.pop(name) as sock:
            program = sys.executable, "-P", "-m", "tests.support.mesh_service", str(sock.fileno())
            options = {"pass_fds": [sock.fileno()], "stdin": subprocess.PIPE}
            process = self._stack.enter_context(child(*program, env=unset | env, **options))
        self._stack.callback(process.stdin.close)

    def recorder(self, name, **members):
        """A listed service that only keeps what it gets, for the test to play."""
        recorder = Recorder()
        self.urls[name] = self._stack.enter_context(running(recorder))
        self.add(name, address(self.urls[name]), **members)
        return recorder

    def url(self, place):
        name, _, path = place.partition("/")
        return f"{self.urls[name]}/{path}"

    def post(self, place, headers=None, **step):
        return self.client.post(self.url(place), headers=headers, json=[step])

    def through(self, first, *places, user="alice", **steps):
        """Sign in at `first`, which calls the next, and so on. A keyword adds to its step."""
        names = [first, *(each.partition("/")[0] for each in places)]
        plan = [{"call": self.url(each)} for each in places] + [{}]
        plan = [step | steps.get(name, {}) for name, step in zip(names, plan, strict=True)]
        plan[0]["user"] = user
        return self.client.post(self.url(f"{first}/open"), json=plan)


@contextmanager
def live_mesh(folder):
    with ExitStack() as stack:
        yield LiveMesh(folder, stack)


def parts_in(headers):
    """The token, each link, and the proof."""
    chain = re.search(r"identity\.jwt\.chain=([^,]+)", headers["baggage"])
    return [token_in(headers), *chain[1].split("~")]


def chained(token, *parts):
    return {"baggage": f"identity.jwt={token},identity.jwt.chain={'~'.join(parts)}"}
