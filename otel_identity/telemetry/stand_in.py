"""The provider that `instrument()` makes, which can give way to one that is set later."""

from typing import Any

from opentelemetry import trace
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider

from otel_identity.telemetry.spans import IdentitySpanProcessor


class StandIn(TracerProvider):
    """A real SDK provider, so that other tracers can add their processors to it."""

    in_use = False  # whether it has any span processor besides ours
    _successor: trace.TracerProvider | None = None

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._handed_out: dict[str, tuple[trace.Tracer, Any, Any]] = {}

    def add_span_processor(self, span_processor: SpanProcessor) -> None:
        if not isinstance(span_processor, IdentitySpanProcessor):
            self.in_use = True
        getattr(self._successor, "add_span_processor", super().add_span_processor)(span_processor)

    def get_tracer(self, *args: Any, **kwargs: Any) -> trace.Tracer:
        if self._successor is not None:
            return self._successor.get_tracer(*args, **kwargs)
        # One for each scope, or a library that asks on every call would make the table grow.
        if (scope := repr((args, kwargs))) not in self._handed_out:
            self._handed_out.setdefault(scope, (super().get_tracer(*args, **kwargs), args, kwargs))
        return self._handed_out[scope][0]

    def is_behind(self, other: trace.TracerProvider) -> bool:
        """Whether `other` gets its tracers from us. Delegating to it would recurse for ever."""
        probe = f"{__name__}.{id(other)}"
        other.get_tracer(probe)
        return any(probe in scope for scope in list(self._handed_out))

    def give_way(self, successor: trace.TracerProvider) -> None:
        """Delegate to `successor`, including from the tracers that were already handed out."""
        self._successor = successor
        for tracer, args, kwargs in list(self._handed_out.values()):
            theirs = successor.get_tracer(*args, **kwargs)
            vars(tracer).update(
                start_span=theirs.start_span, start_as_current_span=theirs.start_as_current_span
            )
