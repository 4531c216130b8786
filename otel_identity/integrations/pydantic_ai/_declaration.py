"""A toolset is shared between users, and must keep its lists for each of them."""

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice, AttributePatch
from otel_identity.integrations.mcp.caches import list_for_each_user

OLDEST = "2.0"


def _cache(attribute: str, versions: str) -> Patch:
    target = f"pydantic_ai.mcp:{attribute}"
    return AttributePatch(target, list_for_each_user, protects="security", versions=versions)


INTEGRATIONS = [
    Integration(
        "pydantic-ai",
        distribution="pydantic-ai-slim",
        tested=f">={OLDEST},<2.83",
        patches=[
            _cache("MCPToolset._cached_tools", ">=1.97"),
            _cache("MCPToolset._cached_resources", ">=1.97"),
            _cache("MCPToolset._cached_prompts", ">=1.103"),
            _cache("MCPServer._cached_tools", ">=1.27,<2"),
            _cache("MCPServer._cached_resources", ">=1.27,<2"),
            _cache("MCPServer._cached_prompts", ">=1.103,<2"),
        ],
        doctor=Advice(
            "framework",
            note="create_process_tool_call() passes refusals up",
            relies_on=("mcp-client",),
            oldest=OLDEST,
        ),
    )
]
