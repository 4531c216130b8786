"""Send many copies of the demo's spans, and count those that reach OpenSearch."""

import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

import httpx
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from examples.demo_cluster.stack import Cluster
from examples.processes import LaunchError

_IDS = ("user.id", "session.id")
# Counting stops when no more spans have arrived for this many seconds.
_PATIENCE = 120


class Count(NamedTuple):
    sent: int
    lost: int
    stored_twice: int


class Load:
    def __init__(self, cluster: Cluster, payload: bytes) -> None:
        self._cluster, self._payload = cluster, payload
        self._client = httpx.Client(timeout=60, trust_env=False)
        self._failure: httpx.HTTPError | None = None
        self.sent: set[str] = set()

    def send_copy(self) -> None:
        """With new trace, span, user and session ids, and the same other attributes."""
        request = ExportTraceServiceRequest.FromString(self._payload)
        traces, spans = (defaultdict(partial(secrets.token_bytes, size)) for size in (16, 8))
        names = defaultdict(partial(secrets.token_hex, 8))
        scopes = (scope for each in request.resource_spans for scope in each.scope_spans)
        copies = [span for scope in scopes for span in scope.spans]
        for span in copies:
            span.trace_id, span.span_id = traces[span.trace_id], spans[span.span_id]
            span.parent_span_id = span.parent_span_id and spans[span.parent_span_id]
            for each in (each.value for each in span.attributes if each.key in _IDS):
                each.string_value = names[each.string_value]
        self._client.post(
            f"{self._cluster.otlp_url}/v1/traces",
            content=request.SerializeToString(),
            headers={"content-type": "application/x-protobuf"},
        ).raise_for_status()
        self.sent.update(span.span_id.hex() for span in copies)

    @contextmanager
    def flowing(self, every: float) -> Iterator[None]:
        """Send a copy every so many seconds, for the length of the block."""
        done = threading.Event()

        def send() -> None:
            try:
                while not done.wait(every):
                    self.send_copy()
            except httpx.HTTPError as error:
                self._failure = error

        thread = threading.Thread(target=send)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        if self._failure:
            raise LaunchError(f"The Collector did not take the spans: {self._failure!r}")

    def count(self) -> Count:
        """Wait for all that was sent since the last count."""
        sent, arrived, twice, deadline = self.sent, -1, 0, 0.0
        self.sent = set()
        while True:
            stored = []
            with suppress(httpx.HTTPStatusError):  # An index is being created or recovered.
                stored = [n for name, n in self._cluster.opensearch.span_counts() if name in sent]
            if len(stored) > arrived:
                twice = sum(n > 1 for n in stored)
                arrived, deadline = len(stored), time.monotonic() + _PATIENCE
            if arrived == len(sent) or time.monotonic() > deadline:
                return Count(len(sent), len(sent) - arrived, twice)
            time.sleep(1)

    def close(self) -> None:
        self._client.close()
