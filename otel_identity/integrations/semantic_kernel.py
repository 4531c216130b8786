"""Semantic Kernel: a runtime handles each message as its sender, whoever started the runtime."""

from otel_identity.extension import Integration
from otel_identity.extension.declarations import Advice
from otel_identity.integrations import _agent_runtimes

_MODULE = "semantic_kernel.agents.runtime.in_process.in_process_runtime"

INTEGRATIONS = [
    Integration(
        "semantic-kernel",
        distribution="semantic-kernel",
        tested=">=1.45,<1.46",
        patches=_agent_runtimes.patches(_MODULE, "InProcessRuntime", ">=1.30"),
        doctor=Advice("framework"),
    )
]
