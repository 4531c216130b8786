"""Google ADK's `to_a2a` behind AuthMiddleware, on either line of a2a-sdk."""

import asyncio
import hashlib
import re
import uuid
from importlib import metadata
from pathlib import Path

import httpx
import pytest
from google.adk.a2a.utils.agent_to_a2a import to_a2a
from google.adk.agents import LlmAgent
from google.adk.models import BaseLlm, LlmResponse
from google.genai import types

from otel_identity import AuthMiddleware, get_user_id, instrument
from tests.support.servers import Recorder, eventually
from tests.support.tokens import USERS, bearer, foreign, token_in, unverified

IS_OLD = metadata.version("a2a-sdk").startswith("0.")
SEND, GET = ("message/send", "tasks/get") if IS_OLD else ("SendMessage", "GetTask")
go = []


class Repeating(BaseLlm):
    """Repeats its user and the conversation. A URL is called once `go` has it."""

    async def generate_content_async(self, request, stream=False):
        texts = [part.text for content in request.contents for part in content.parts]
        if texts[-1].startswith("http"):
            await eventually(lambda: texts[-1] in go)
            async with httpx.AsyncClient() as onward:
                await onward.get(texts[-1])
        part = types.Part(text=f"as {get_user_id()}: {texts}")
        yield LlmResponse(content=types.Content(role="model", parts=[part]))


@pytest.fixture
def rpc(nothing_outlives_its_work, serve, client):
    instrument()
    app = to_a2a(LlmAgent(name="a", model=Repeating(model="scripted")), host="127.0.0.1")
    url = serve(AuthMiddleware(app, require_auth=False))

    async def call(user, method, **params):
        headers = bearer(foreign(sub=user)) if user else {}
        body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        reply = await client.post(url, json=body, headers={"a2a-version": "1.0", **headers})
        result = reply.json().get("result", {})
        return result.get("task", result)

    call.url = url
    return call


def say(text, context="c1"):
    role = "user" if IS_OLD else "ROLE_USER"
    parts = [{"text": text}]
    return {"messageId": uuid.uuid4().hex, "role": role, "contextId": context, "parts": parts}


@pytest.mark.parametrize("user", ["alice", "A2A_USER_c1"])
async def test_tasks_and_conversations_are_their_users(rpc, user):
    task = await rpc(user, SEND, message=say("private"))
    owner = f"u1.{hashlib.sha256(user.encode()).hexdigest()[:32]}"
    for stranger in ("bob", user.swapcase(), owner, None):
        assert not await rpc(stranger, GET, id=task["id"])
        reply = str(await rpc(stranger, SEND, message=say("hello")))
        assert f"as {stranger}:" in reply
        assert "private" not in reply
    assert "private" in str(await rpc(user, GET, id=task["id"]))
    assert "private" in str(await rpc(user, SEND, message=say("again")))


async def test_many_users_at_once_each_run_as_themselves(rpc):
    users = [*USERS[:8], None]
    replies = await asyncio.gather(*(rpc(user, SEND, message=say("hello")) for user in users))
    assert all(f"as {user}:" in str(reply) for user, reply in zip(users, replies, strict=True))


async def test_an_execution_keeps_its_user_after_the_request(rpc, serve):
    url = serve(tool := Recorder())
    at_once = {"blocking": False} if IS_OLD else {"returnImmediately": True}
    await rpc("alice", SEND, message=say(url), configuration=at_once)
    go.append(url)
    await eventually(lambda: tool.requests)
    assert unverified(token_in(tool.last))["sub"] == "alice"


async def test_the_manuals_example_refuses_nobody(serve, client):
    page = (Path(__file__).parents[3] / "docs/libraries/a2a.md").read_text()
    exec(re.search(r"```python adk\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert (await client.post(serve(names["app"]), json={})).status_code == 401


async def test_the_card_has_the_scheme(rpc, client):
    card = (await client.get(f"{rpc.url}/.well-known/agent-card.json")).json()
    assert list(card["securitySchemes"]) == ["bearer"]
