"""AutoGen: a runtime handles each message as its sender, whoever started the runtime."""

from otel_identity.extension import Integration
from otel_identity.extension.declarations import Advice
from otel_identity.integrations import _agent_runtimes

_MODULE = "autogen_core._single_threaded_agent_runtime"

INTEGRATIONS = [
    Integration(
        "autogen",
        distribution="autogen-core",
        tested=">=0.7,<0.8",
        patches=_agent_runtimes.patches(_MODULE, "SingleThreadedAgentRuntime", ">=0.4"),
        doctor=Advice("framework"),
    )
]
