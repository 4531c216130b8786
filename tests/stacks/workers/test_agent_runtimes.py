"""AutoGen's and Semantic Kernel's runtimes, started by the first request and then shared."""

import asyncio
from dataclasses import dataclass

import autogen_core
import pytest
from semantic_kernel.agents import runtime as kernel
from semantic_kernel.agents.runtime.core.agent_id import CoreAgentId
from semantic_kernel.agents.runtime.core.topic import TopicId
from semantic_kernel.agents.runtime.in_process.type_subscription import TypeSubscription

from otel_identity import get_user_id
from otel_identity.testing import assert_isolated_async

LIBRARIES = {
    "autogen": (
        autogen_core,
        autogen_core.SingleThreadedAgentRuntime,
        autogen_core.AgentId,
        autogen_core.TopicId,
        autogen_core.TypeSubscription,
    ),
    "semantic-kernel": (kernel, kernel.InProcessRuntime, CoreAgentId, TopicId, TypeSubscription),
}


@dataclass
class Question:
    number: int


@pytest.mark.parametrize("publishes", [False, True])
@pytest.mark.parametrize("name", LIBRARIES)
async def test_each_message_is_handled_as_its_sender(name, publishes):
    library, make_runtime, agent_id, topic_id, subscription = LIBRARIES[name]
    runtime, replies = make_runtime(), []

    class Agent(library.RoutedAgent):
        @library.message_handler
        async def answer(self, message: Question, ctx: library.MessageContext) -> None:
            await asyncio.sleep(0)
            replies[message.number].set_result(get_user_id())

    await Agent.register(runtime, "agent", lambda: Agent("Says who asks."))
    await runtime.add_subscription(subscription("questions", "agent"))

    async def ask():
        replies or runtime.start()
        replies.append(reply := asyncio.get_running_loop().create_future())
        question = Question(len(replies) - 1)
        if publishes:
            await runtime.publish_message(question, topic_id("questions", "default"))
        else:
            await runtime.send_message(question, agent_id("agent", "default"))
        return await reply

    try:
        await assert_isolated_async(ask)
    finally:
        await runtime.stop()
