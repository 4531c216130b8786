"""PydanticAI: an agent's MCP calls carry the user, and no model retries a refusal."""

from types import ModuleType
from typing import TYPE_CHECKING

from otel_identity.integrations._extras import export, needs_extra
from otel_identity.integrations.pydantic_ai import _declaration

if TYPE_CHECKING:
    from otel_identity.integrations.pydantic_ai._tool_calls import create_process_tool_call

__all__ = ["create_process_tool_call"]


def _load() -> ModuleType:
    with needs_extra("pydantic-ai", since=_declaration.OLDEST, library="pydantic-ai-slim"):
        from otel_identity.integrations.pydantic_ai import _tool_calls
    return _tool_calls


__getattr__ = export(__name__, _load)
