"""The way in for any server: headers, verdict, user."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from opentelemetry import context, trace
from opentelemetry.context import Context

from otel_identity.identity import Identity
from otel_identity.inbound.caller import Caller
from otel_identity.inbound.policy import Policy
from otel_identity.inbound.request import OVER, Request, current_request
from otel_identity.session import runtime
from otel_identity.session.work import with_hold
from otel_identity.tokens import waiting
from otel_identity.tokens.authenticator import Authenticator
from otel_identity.wire import last_responses
from otel_identity.wire.headers import RawHeaders, as_raw

Headers = Mapping[Any, Any] | Iterable[tuple[Any, Any]]


class CallerBlock:
    """What `caller_from` returns."""

    def __init__(self, headers: RawHeaders, policy: Policy, *, require_auth: bool | None) -> None:
        self._headers = headers
        self._policy = policy
        self._require_auth = require_auth is None or require_auth

    def __enter__(self) -> Identity | None:
        return waiting.run_blocking(self.__aenter__())

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    async def __aenter__(self) -> Identity | None:
        request = self._request()
        caller = request.caller
        with ExitStack() as stack:
            stack.enter_context(request.block(_joined(caller), guarded=False))
            stack.enter_context(last_responses.watching())
            stack.callback(request.advance, OVER)
            verdict = await caller.judge(self._policy)
            request.begin()
            refusal = caller.refusal(require_auth=self._require_auth)
            caller.report(guarded=True, required=refusal is not None)
            if refusal is not None:
                raise refusal
            self._stack = stack.pop_all()
        return verdict.identity

    async def __aexit__(self, *error: Any) -> None:
        self.__exit__(*error)

    def _request(self) -> Request:
        return Request(_caller(self._headers))


def caller_from(
    headers: Headers,
    *,
    authenticator: Authenticator | None = None,
    require_auth: bool | None = True,
) -> CallerBlock:
    """Run the block as the sender of `headers`, in their trace. Use `with` or `async with`.

    `headers` is a mapping or pairs, of text or bytes, in any letter case. The block gets the
    `Identity`, or None. With `require_auth`, a caller who is nobody raises AuthRequiredError.
    """
    policy = Policy(authenticator)
    policy.check_settings()
    return CallerBlock(as_raw(headers), policy, require_auth=require_auth)


def _caller(headers: RawHeaders) -> Caller:
    """Behind one of our layers, the request's own headers no longer have its token."""
    request = current_request()
    if request is not None and request.hides_token and "host" in request.caller.by_name:
        own = request.caller.headers
        same = {name for name, value in own if (name, value) in headers}
        # A middleware may have added a header since, but with a credential it is another request.
        added = {name for name, value in headers if (name, value) not in own}
        if same == {name for name, _ in own} and b"authorization" not in added:
            return request.caller.with_headers(headers)
    return Caller(headers)


def _joined(caller: Caller) -> Context:
    """The sender's trace and baggage. A span here that is in that trace already stays."""
    # Imported late: `propagate` imports this package when OTEL_PROPAGATORS names it.
    from opentelemetry import propagate

    here = runtime.own_context() if asyncio._get_running_loop() else context.get_current()
    joined = propagate.extract(caller.by_name, with_hold(None, here))
    own, theirs = trace.get_current_span(here), trace.get_current_span(joined)
    if own.get_span_context().trace_id == theirs.get_span_context().trace_id:
        joined = trace.set_span_in_context(own, joined)
    return with_hold(None, joined)
