"""Turn an agent's last words into a Reply."""

import logging

from pydantic_ai import RunContext, TextOutput, ToolReturnPart

from examples.demo.replies import Hop, Reply


def reply_from(service: str) -> TextOutput[Reply]:
    """The hops come from the tools' own results, so a model can neither invent nor drop one."""

    async def reply(ctx: RunContext[None], answer: str) -> Reply:
        results = [
            Reply.model_validate(part.content)
            for message in ctx.messages
            if message.run_id == ctx.run_id
            for part in message.parts
            if isinstance(part, ToolReturnPart)
        ]
        behind = [hop for result in results for hop in result.hops]
        logging.getLogger(service).info("Answered, after %d tool call(s)", len(results))
        return Reply(answer=answer, hops=[Hop.here(service), *behind])

    return TextOutput(reply)
