"""Runs a recipe of docs/libraries/chat-uis.md as it stands, for two users at once."""

import asyncio
import re
from contextlib import ExitStack

import httpx
import pytest

from otel_identity import get_session_id, get_user_id, instrument
from tests.support.deadline import DEADLINE
from tests.support.peers import ROOT
from tests.support.processes import BIN, child
from tests.support.servers import free_port, wait_for

try:
    from mcp.server.mcpserver import MCPServer
except ImportError:
    from mcp.server.fastmcp import FastMCP as MCPServer

PAGE = (ROOT / "docs/libraries/chat-uis.md").read_text()
BLOCKS = dict(re.findall(r"```python stack=(\S+)\n(.*?)```", PAGE, re.DOTALL))
ACCOUNTS = "def check_password(username, password): return password == f'{username}-password'"
USERS = ("alice", "bob")


@pytest.fixture
def sessions():
    """By user, the session ids that the tools saw."""
    return {}


@pytest.fixture
def tools(serve, sessions):
    instrument(strict=True)
    server, both_called = MCPServer("tools"), asyncio.Barrier(len(USERS))

    def add(name):
        @server.tool(name=name)
        async def tool(text: str) -> str:
            await both_called.wait()
            sessions.setdefault(get_user_id(), set()).add(get_session_id())
            return f"{name} {text} as {get_user_id()};"

    for name in ("search", "summarize", "save", "list", "export"):
        add(name)
    return serve(server.streamable_http_app()) + "/mcp"


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def start(tools, tmp_path, port):
    """Call it with a recipe's name and its command."""

    def is_up(process):
        assert process.poll() is None, process.output()
        try:
            return httpx.get(f"http://127.0.0.1:{port}", timeout=DEADLINE)
        except httpx.ConnectError:
            return False

    def start(recipe, program, *arguments, **env):
        files = {"app": BLOCKS[recipe], "agent": BLOCKS["agent"], "accounts": ACCOUNTS}
        for name, code in files.items():
            (tmp_path / f"{name}.py").write_text(code)
        env = {"TOOLS_URL": tools, **env}
        process = stack.enter_context(child(BIN / program, *arguments, cwd=tmp_path, env=env))
        wait_for(lambda: is_up(process))
        started.append(process)

    started = []
    with ExitStack() as stack:
        yield start
        assert "outlived" not in started[0].output()


@pytest.fixture
def both(port, sessions):
    """Call it with `visit(user, client)`. Each user must keep one session id of their own."""

    async def one(visit, user):
        async with httpx.AsyncClient(
            base_url=f"http://127.0.0.1:{port}", timeout=DEADLINE
        ) as client:
            await visit(user, client)

    async def run(visit):
        async with asyncio.timeout(DEADLINE), asyncio.TaskGroup() as visits:
            for user in USERS:
                visits.create_task(one(visit, user))
        assert {user: len(ids) for user, ids in sessions.items()} == dict.fromkeys(USERS, 1)
        assert len(set.union(*sessions.values())) == len(USERS)

    return run
