"""Start OpenTelemetry's own httpx instrumentors, once the application has imported a client."""

import importlib
import sys
from typing import Any

STOCK = "opentelemetry.instrumentation.httpx"
_INSTRUMENTORS = {"httpx": "HTTPXClientInstrumentor", "httpx2": "HTTPX2ClientInstrumentor"}
_started: set[Any] = set()


def stop() -> None:
    while _started:
        if (instrumentor := _started.pop()).is_instrumented_by_opentelemetry:
            instrumentor.uninstrument()


def is_missing_for(pool: object) -> bool:
    """Whether the pool is httpx2's, and OpenTelemetry is too old to know that client."""
    return type(pool).__module__.startswith("httpcore2") and not hasattr(
        sys.modules.get(STOCK), _INSTRUMENTORS["httpx2"]
    )


def start() -> None:
    """Start the instrumentor of each client that has been imported."""
    for client, name in _INSTRUMENTORS.items():
        transport = getattr(sys.modules.get(client), "HTTPTransport", None)
        # The instrumentation imports both clients, and has no classes yet at that moment.
        if transport is None or not hasattr(stock := importlib.import_module(STOCK), name):
            continue
        instrumentor = getattr(stock, name)()
        if instrumentor in _started and not hasattr(transport.handle_request, "__wrapped__"):
            # A mocking library has put back the method that it found.
            if instrumentor.is_instrumented_by_opentelemetry:
                instrumentor.uninstrument()
        if not instrumentor.is_instrumented_by_opentelemetry:
            instrumentor.instrument(skip_dep_check=True)
            _started.add(instrumentor)
