"""The two ids on every span."""

from opentelemetry.context import Context
from opentelemetry.sdk.trace import Span, SpanProcessor
from opentelemetry.trace import SpanKind

from otel_identity.errors import Reason
from otel_identity.labels import REASON_ATTRIBUTE
from otel_identity.session import current_binding


class IdentitySpanProcessor(SpanProcessor):
    # A provider cannot drop a processor, so `uninstrument()` switches it off.
    enabled = True

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        # A new root span is given an empty context, but is still the current user's work.
        binding = current_binding(parent_context) or (
            current_binding() if parent_context is not None else None
        )
        if binding is None or not self.enabled:
            return
        for name, value in binding.span_attributes.items():
            span.set_attribute(name, value)
        reason = binding.reason
        # FastMCP extracts from a carrier that it has cut down to the trace. That is no verdict.
        judged = reason is not Reason.MISSING or binding.anonymous_session
        if reason and judged and span.kind is SpanKind.SERVER:
            span.set_attribute(REASON_ATTRIBUTE, reason.value)
