"""requests: track redirects. These patches belong to the `urllib3` integration.

We do not patch `Session.send`, because OpenTelemetry could not remove its wrapper beneath ours.
"""

from collections.abc import Callable, Iterator
from typing import Any

from otel_identity.extension import Patch
from otel_identity.hosts import origin_of, path_of
from otel_identity.integrations._lookup import is_instance
from otel_identity.integrations._stock_clients import inject_patch
from otel_identity.outbound import caching, redirects
from otel_identity.wire import baggage, peer
from otel_identity.wire.headers import as_raw


def _track_redirects(resolve: Callable[..., Iterator[Any]]) -> Callable[..., Any]:
    def wrapper(session: Any, resp: Any, req: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        call = redirects.Call(req)
        if resp.is_redirect:
            url = str(resp.url)
            call.note(origin_of(url), path_of(url), str(resp.headers.get("location", "")))
        is_private = resp.headers.get("vary") == "*"
        hops = iter(resolve(session, resp, req, *args, **kwargs))
        while True:
            # Not around the `yield`, where the application's own code runs.
            with call:
                hop = next(hops, None)
            if hop is None:
                return
            call.mark(getattr(hop, "request", hop))
            if peer.trust.get() is not None and not hasattr(hop, "request"):
                _drop_token(hop.headers)  # This is `response.next`, and a copy would lose our mark.
            if hasattr(hop, "request"):
                # A cache may store the final response under the first URL, but that redirect was
                # meant only for this user.
                if is_private:
                    hop.headers.update(caching.marks(as_raw(hop.headers)))
                is_private = hop.headers.get("vary") == "*"
            yield hop

    return wrapper


def _drop_token(headers: Any) -> None:
    if others := baggage.split([headers.pop(baggage.HEADER, None)])[1]:
        headers[baggage.HEADER] = baggage.join(None, others)


def _resume_redirects(send: Callable[..., Any]) -> Callable[..., Any]:
    """Keep tracking a redirect when the application sends `response.next` itself."""

    def wrapper(adapter: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        with redirects.Call(request):
            return send(adapter, request, *args, **kwargs)

    return wrapper


def read_refusal(error: Any) -> tuple[object, Any, Any] | None:
    if not is_instance(error, "requests.exceptions", "HTTPError"):
        return None
    url, status, headers = (
        getattr(error.response, n, None) for n in ("url", "status_code", "headers")
    )
    return url, status, headers


PATCHES = [
    Patch(
        "requests.sessions:SessionRedirectMixin.resolve_redirects",
        _track_redirects,
        protects="security",
        distribution="requests",
    ),
    Patch(
        "requests.adapters:HTTPAdapter.send",
        _resume_redirects,
        protects="security",
        distribution="requests",
    ),
    inject_patch("requests"),
]
