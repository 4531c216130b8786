"""`trust_trace=False`: a public caller decides nothing about our trace, its sampling or baggage."""

from typing import Any

from opentelemetry import baggage, context, trace
from opentelemetry.context import Context

from otel_identity.inbound.caller import Caller
from otel_identity.inbound.request import Request
from otel_identity.wire import other_tracers


def drop_headers(caller: Caller) -> None:
    """Remove the trace and baggage headers, so that inner tracers start a new trace."""
    names = header_names()
    if caller.dropped_trace is None:
        # Imported late: `propagate` imports this package when OTEL_PROPAGATORS names it.
        from opentelemetry import propagate

        sent = {name: each for name, each in caller.by_name.items() if name in names}
        caller.dropped_trace = propagate.extract(sent, Context())
    caller.drop_unsigned(names)


def header_names() -> set[str]:
    from opentelemetry import propagate

    configured = {name.lower() for name in propagate.get_global_textmap().fields}
    return {"traceparent", "tracestate", "baggage", *configured, *other_tracers.TRACE_HEADERS}


def clean_context(request: Request) -> Context:
    """The current context, without what a tracer further out took from the caller's headers."""
    sent, here = request.caller.dropped_trace or Context(), context.get_current()
    for name, value in baggage.get_all(sent).items():
        if baggage.get_baggage(name, here) == value:
            here = baggage.remove_baggage(name, here)
    theirs = trace.get_current_span(sent).get_span_context()
    if theirs.is_valid and theirs.trace_id == trace.get_current_span().get_span_context().trace_id:
        here = trace.set_span_in_context(trace.INVALID_SPAN, here)
        request.work.server_span = None  # The request needs another, in a trace of its own.
    return here


def link_to_caller(request: Request) -> None:
    theirs = trace.get_current_span(request.caller.dropped_trace or Context()).get_span_context()
    span: Any = request.work.server_span or trace.get_current_span()
    if theirs.is_valid and span.is_recording() and not getattr(span, "links", ()):
        # Without the caller's `tracestate`, which is text of their choosing.
        span.add_link(trace.SpanContext(theirs.trace_id, theirs.span_id, True, theirs.trace_flags))
