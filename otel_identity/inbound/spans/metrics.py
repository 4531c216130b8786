"""The HTTP server metrics, under the names and with the attributes of each convention."""

from typing import Any

from opentelemetry import metrics, trace

Attributes = dict[str, Any]

_OLD_ACTIVE = ("http.method", "http.host", "http.scheme", "http.flavor", "http.server_name")
_OLD = (*_OLD_ACTIVE, "http.status_code", "net.host.name", "net.host.port")
_STABLE_ACTIVE = ("http.request.method", "url.scheme")
_STABLE = (
    *_STABLE_ACTIVE,
    *("error.type", "http.response.status_code", "http.route", "network.protocol.version"),
)


class Instruments:
    """Records metrics with the instruments of `stock`, OpenTelemetry's ASGI middleware."""

    def __init__(self, stock: Any, *, has_sizes: bool) -> None:
        self._stock, self._has_sizes = stock, has_sizes
        self._active = (
            *(() if stock.duration_histogram_old is None else _OLD_ACTIVE),
            *(() if stock.duration_histogram_new is None else _STABLE_ACTIVE),
        )

    def begin(self, attributes: Attributes) -> bool:
        """Count an active request. If metrics are off, return False: do not call `end` then."""
        if type(metrics.get_meter_provider()).__module__.startswith("opentelemetry.metrics."):
            return False
        self._stock.active_requests_counter.add(1, _only(self._active, attributes))
        return True

    def end(
        self,
        attributes: Attributes,
        seconds: float,
        sizes: tuple[str | None, str | None],
        span: trace.Span,
    ) -> None:
        """`sizes` are the request's and the response's Content-Length."""
        stock, in_span = self._stock, trace.set_span_in_context(span)
        stock.active_requests_counter.add(-1, _only(self._active, attributes))
        old, stable = _only(_OLD, attributes), _only(_STABLE, attributes)
        if "http.route" in attributes:
            old["http.target"] = attributes["http.route"]
        received, sent = map(_number, sizes) if self._has_sizes else (None, None)
        for histogram, value, labels in (
            (stock.duration_histogram_old, round(seconds * 1000), old),
            (stock.duration_histogram_new, seconds, stable),
            (stock.server_request_size_histogram, received, old),
            (stock.server_request_body_size_histogram, received, stable),
            (stock.server_response_size_histogram, sent or None, old),
            (stock.server_response_body_size_histogram, sent or None, stable),
        ):
            if histogram is not None and value is not None:
                histogram.record(value, labels, context=in_span)


def _only(names: tuple[str, ...], attributes: Attributes) -> Attributes:
    return {name: attributes[name] for name in names if name in attributes}


def _number(text: str | None) -> int | None:
    return int(text) if text and text.isdecimal() and len(text) < 19 else None
