"""The requests that the demo makes, from where users would sign in."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass

import httpx
import jwt
from opentelemetry import baggage, context, trace

from examples.demo.replies import Reply
from otel_identity import user_session

tracer = trace.get_tracer("demo")


@dataclass(frozen=True)
class Caller:
    user_id: str
    session_id: str
    text: str
    scopes: Sequence[str] = ()
    tenant_id: str | None = None

    @property
    def who(self) -> tuple[str, str]:
        return self.user_id, self.session_id


@dataclass(frozen=True)
class Call:
    caller: Caller
    trace_id: str
    response: httpx.Response

    @property
    def reply(self) -> Reply | None:
        return Reply.model_validate(self.response.json()) if self.response.is_success else None


@dataclass(frozen=True)
class Calls:
    chats: list[Call]
    forged: Call
    untrusted: Call


async def make_calls(callers: Sequence[Caller], front_url: str, untrusted_url: str) -> Calls:
    async with httpx.AsyncClient(base_url=front_url, timeout=180) as client:
        chats = await asyncio.gather(*(_chat(client, caller) for caller in callers))
    # New connections: uvicorn closes one that has carried a 500, and we want to report that.
    async with httpx.AsyncClient(base_url=front_url, timeout=180) as client:
        return Calls(
            chats=chats,
            forged=await _chat_with_forged_token(client, callers[0]),
            untrusted=await _call_untrusted(client, callers[0], untrusted_url),
        )


async def _chat(client: httpx.AsyncClient, caller: Caller) -> Call:
    with user_session(*caller.who, scopes=caller.scopes, tenant_id=caller.tenant_id):
        with tracer.start_as_current_span("chat"):
            response = await client.post("/chat", json={"text": caller.text})
            return Call(caller, _trace_id(), response)


async def _chat_with_forged_token(client: httpx.AsyncClient, victim: Caller) -> Call:
    claims = {"sub": victim.user_id, "session_id": victim.session_id, "exp": time.time() + 60}
    token = jwt.encode(claims, key=secrets.token_hex(32))
    with tracer.start_as_current_span("forge"):
        response = await client.post(
            "/chat",
            json={"text": "Take a note: this is forged"},
            headers={"baggage": f"identity.jwt={token}"},
        )
        return Call(victim, _trace_id(), response)


async def _call_untrusted(client: httpx.AsyncClient, caller: Caller, url: str) -> Call:
    with user_session(caller.user_id, caller.session_id):
        with tracer.start_as_current_span("call an untrusted host"):
            attached = context.attach(baggage.set_baggage("locale", "en"))
            try:
                return Call(caller, _trace_id(), await client.post(url))
            finally:
                context.detach(attached)


def _trace_id() -> str:
    return trace.format_trace_id(trace.get_current_span().get_span_context().trace_id)
