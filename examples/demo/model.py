"""The agents' model: a scripted stand-in, unless DEMO_MODEL names a real one."""

from collections.abc import AsyncIterator, Sequence

from pydantic_ai import (
    Agent,
    ModelMessage,
    ModelResponse,
    TextPart,
    ToolCallPart,
    ToolReturnPart,
    UserPromptPart,
)
from pydantic_ai.models import Model
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls, FunctionModel
from pydantic_ai.models.instrumented import InstrumentationSettings

from examples.demo import settings
from examples.demo.replies import Reply
from examples.demo.script import list_asked_for, note_in

_SMALL_TALK = 'I am a scripted stand-in for a model. Try "Take a note: buy milk".'


def trace_agents() -> None:
    # By default PydanticAI copies each message and tool result, contacts included, into its spans.
    Agent.instrument_all(InstrumentationSettings(include_content=False))


def choose_model(*tools: str) -> Model | str:
    """Asked for a note, the stand-in calls `tools` in order and repeats what they answered.

    Asked to list the notes or the contacts, it calls that tool if its agent has it.
    """

    async def respond(messages: list[ModelMessage], info: AgentInfo) -> ModelResponse:
        return ModelResponse([_next_step(tools, messages, info)])

    async def stream(
        messages: list[ModelMessage], info: AgentInfo
    ) -> AsyncIterator[str | DeltaToolCalls]:
        step = _next_step(tools, messages, info)
        if isinstance(step, TextPart):
            yield step.content
        else:
            yield {0: DeltaToolCall(step.tool_name, step.args_as_json_str())}

    return settings.model_name() or FunctionModel(
        respond, stream_function=stream, model_name="scripted-stand-in"
    )


def _next_step(
    tools: Sequence[str], messages: list[ModelMessage], info: AgentInfo
) -> TextPart | ToolCallPart:
    text, answers = _this_turn(messages)
    if (listing := list_asked_for(text)) in [each.name for each in info.function_tools]:
        return TextPart(answers[0]) if answers else ToolCallPart(str(listing), {})
    note = note_in(text)
    if note is None:
        return TextPart(_SMALL_TALK)
    if len(answers) == len(tools):
        return TextPart(" ".join(answers))
    tool = tools[len(answers)]
    arguments = {"write_note": {"note": note}, "list_notes": {}}
    return ToolCallPart(tool, arguments.get(tool, {"request": text}))


def _this_turn(messages: list[ModelMessage]) -> tuple[str, list[str]]:
    """The user's latest text, and the tools' answers since."""
    text, answers = "", list[str]()
    for message in messages:
        for part in message.parts:
            if isinstance(part, UserPromptPart):
                text, answers = str(part.content), []
            elif isinstance(part, ToolReturnPart):
                answers.append(Reply.model_validate(part.content).answer)
    return text, answers
