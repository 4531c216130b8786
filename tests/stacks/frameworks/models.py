"""One scripted model, in each framework's form. A new framework adds a row to MODELS, an example
to docs/libraries/frameworks.md, and its name to a set."""

import asyncio
import json
import re
import threading
import uuid
from concurrent.futures import Future
from typing import NamedTuple

RESULT = re.compile(r"\[(http|stdio) ([\w-]+) ([\w-]+) ([\w-]+)\]")
SECONDS = 60


class Call(NamedTuple):
    id: str
    tool: str
    arguments: dict


class Script:
    """Calls every tool at once with the name in the prompt, and then repeats the results."""

    def __init__(self):
        self.seen = []
        self._lock = threading.Lock()

    def expect(self, callers):
        """Hold back the tool calls until this many runs are under way, so that they overlap."""
        self._missing, self._all_here = callers, Future()

    def reply(self, tools, *given):
        """A future of the answer and the calls, of which one is empty."""
        text = repr(given)
        self.seen.append(text)
        reply = Future()
        if results := sorted({match[0] for match in RESULT.finditer(text)}):
            reply.set_result((" ".join(results), []))
            return reply
        asker = re.search(r"I am ([\w-]+)", text)[1]
        calls = [Call(uuid.uuid4().hex, tool, {"asker": asker}) for tool in tools]
        self._all_here.add_done_callback(lambda _: reply.set_result(("", calls)))
        with self._lock:
            self._missing -= 1
            if self._missing == 0:
                self._all_here.set_result(None)
        return reply

    async def areply(self, tools, *given):
        return await asyncio.wait_for(asyncio.wrap_future(self.reply(tools, *given)), SECONDS)


def langchain(script):
    from langchain_core.language_models import BaseChatModel
    from langchain_core.messages import AIMessage
    from langchain_core.outputs import ChatGeneration, ChatResult

    class Scripted(BaseChatModel):
        _llm_type = property(lambda self: "scripted")

        def bind_tools(self, tools, **options):
            return self.bind(tools=tools)

        def _generate(self, *args, **kwargs):
            raise NotImplementedError

        async def _agenerate(self, messages, stop=None, run_manager=None, *, tools):
            text, calls = await script.areply([tool.name for tool in tools], messages, tools)
            calls = [{"id": each.id, "name": each.tool, "args": each.arguments} for each in calls]
            message = AIMessage(text, tool_calls=calls)
            return ChatResult(generations=[ChatGeneration(message=message)])

    return Scripted()


def openai_agents(script):
    from agents import Model, ModelResponse, Usage
    from agents.testing import assistant_message, function_call

    class Scripted(Model):
        async def get_response(self, *, tools, **request):
            text, calls = await script.areply([tool.name for tool in tools], request, tools)
            output = [function_call(each.tool, each.arguments, call_id=each.id) for each in calls]
            return ModelResponse(output or [assistant_message(text)], Usage(), None)

        def stream_response(self, *args, **kwargs):
            raise NotImplementedError

    return Scripted()


def adk(script):
    from google.adk.models import BaseLlm, LlmResponse
    from google.genai.types import Content, Part

    class Scripted(BaseLlm):
        async def generate_content_async(self, request, stream=False):
            text, calls = await script.areply(request.tools_dict, request.model_dump())
            parts = [Part.from_function_call(name=each.tool, args=each.arguments) for each in calls]
            yield LlmResponse(content=Content(role="model", parts=parts or [Part(text=text)]))

    return Scripted(model="scripted")


def strands(script):
    from strands.models import Model

    class Scripted(Model):
        def get_config(self):
            return {}

        def update_config(self, **config):
            raise NotImplementedError

        def structured_output(self, *args, **kwargs):
            raise NotImplementedError

        async def stream(self, messages, tool_specs=None, system_prompt=None, **options):
            tools = [spec["name"] for spec in tool_specs]
            text, calls = await script.areply(tools, messages, tool_specs, system_prompt)
            yield {"messageStart": {"role": "assistant"}}
            for each in calls:
                start = {"toolUse": {"toolUseId": each.id, "name": each.tool}}
                delta = {"toolUse": {"input": json.dumps(each.arguments)}}
                yield {"contentBlockStart": {"start": start}}
                yield {"contentBlockDelta": {"delta": delta}}
                yield {"contentBlockStop": {}}
            if text:
                yield {"contentBlockDelta": {"delta": {"text": text}}}
                yield {"contentBlockStop": {}}
            yield {"messageStop": {"stopReason": "tool_use" if calls else "end_turn"}}

    return Scripted()


def crewai(script):
    from crewai import BaseLLM

    class Scripted(BaseLLM):
        def supports_function_calling(self):
            return True

        def call(self, messages, tools=None, *args, **kwargs):
            names = [tool["function"]["name"] for tool in tools]
            text, calls = script.reply(names, messages, tools).result(SECONDS)
            return text or [
                {"id": id, "function": {"name": tool, "arguments": json.dumps(arguments)}}
                for id, tool, arguments in calls
            ]

    return Scripted(model="scripted")


def agent_framework(script):
    from agent_framework import (
        BaseChatClient,
        ChatResponse,
        Content,
        FunctionInvocationLayer,
        Message,
    )
    from agent_framework.observability import ChatTelemetryLayer

    class Scripted(FunctionInvocationLayer, ChatTelemetryLayer, BaseChatClient):
        async def _inner_get_response(self, *, messages, stream, options, **kwargs):
            tools = options["tools"]
            text, calls = await script.areply(
                [tool.name for tool in tools],
                [message.to_dict() for message in messages],
                [tool.to_json_schema_spec() for tool in tools],
                options,
            )
            contents = [
                Content.from_function_call(each.id, each.tool, arguments=each.arguments)
                for each in calls
            ]
            return ChatResponse(messages=[Message("assistant", contents or [text])])

    return Scripted()


MODELS = {
    "adk": adk,
    "agent-framework": agent_framework,
    "crewai": crewai,
    "langchain-mcp": langchain,
    "langchain-mcp-adapters": langchain,
    "openai-agents": openai_agents,
    "strands": strands,
}
