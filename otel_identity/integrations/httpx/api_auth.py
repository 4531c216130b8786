"""`ExternalApi.httpx_auth()`. It is loaded only when that is called.

The token goes on a copy of the request, which no response or error leads back to.
"""

import importlib
from collections.abc import AsyncGenerator, Generator
from contextlib import suppress
from functools import cache
from typing import Any

from otel_identity.apis.api import ExternalApi
from otel_identity.apis.sending import LONGEST_KEPT_BODY, cannot_send_again, headers_with
from otel_identity.hosts import port_of


def auth_for(api: ExternalApi) -> Any:
    return _auth_class()(api)


@cache
def _auth_class() -> type:
    """Each of the two libraries accepts only a subclass of its own `Auth`."""
    bases = []
    for library in ("httpx", "httpx2"):
        with suppress(ModuleNotFoundError):
            bases.append(importlib.import_module(library).Auth)
    return type("ApiAuth", (_Flows, *dict.fromkeys(bases)), {})


class _Flows:
    def __init__(self, api: ExternalApi) -> None:
        self._api = api

    def sync_auth_flow(self, request: Any) -> Generator[Any, Any, None]:
        api = self._api
        if not self._is_for(request.url):
            yield request
            return
        token = api.token_sync()
        if _must_be_kept(request):
            request.read()
        for is_last in (False, True):
            with _Attempt(request, token) as attempt:
                if not attempt.was_rejected((yield attempt.request)):
                    return
            self._check_may_retry(request, token, is_last=is_last)
            token = api._fetched_sync(rejected=token)

    async def async_auth_flow(self, request: Any) -> AsyncGenerator[Any, Any]:
        api = self._api
        if not self._is_for(request.url):
            yield request
            return
        token = api._kept() or await api._fetched()
        if _must_be_kept(request):
            await request.aread()
        for is_last in (False, True):
            with _Attempt(request, token) as attempt:
                if not attempt.was_rejected((yield attempt.request)):
                    return
            self._check_may_retry(request, token, is_last=is_last)
            token = await api._fetched(rejected=token)

    def _is_for(self, url: Any) -> bool:
        scheme = url.scheme
        return self._api._is_for(scheme, url.raw_host.decode("ascii"), port_of(scheme, url.port))

    def _check_may_retry(self, request: Any, token: str, *, is_last: bool) -> None:
        if is_last:
            self._api._give_up(token)
        if not _can_be_sent_again(request):
            self._api._drop(token)
            raise cannot_send_again(self._api.name)


class _Attempt:
    def __init__(self, original: Any, token: str) -> None:
        self._original, self._was_answered = original, False
        self.request = _copy(original)
        for name, value in headers_with(token, original.headers):
            self.request.headers[name] = value

    def __enter__(self) -> "_Attempt":
        return self

    def __exit__(self, *_error: object) -> None:
        if not self._was_answered:  # The client's exception has this request.
            self.request.headers.pop("authorization", None)

    def was_rejected(self, response: Any) -> bool:
        """The client drops the token at a redirect to another origin, whose 401 is not about it."""
        self._was_answered = True
        is_rejected = response.status_code == 401 and "authorization" in response.request.headers
        for each in (*response.history, response):
            is_first = each.request is self.request
            each.request = self._original if is_first else _without_token(each.request)
        if response.next_request is not None:
            response.next_request.headers.pop("authorization", None)
        return is_rejected


def _copy(request: Any) -> Any:
    # Not `copy.copy`, which drops the stream and the extensions.
    other = object.__new__(type(request))
    vars(other).update(vars(request), headers=request.headers.copy())
    return other


def _without_token(request: Any) -> Any:
    other = _copy(request)
    other.headers.pop("authorization", None)
    return other


def _can_be_sent_again(request: Any) -> bool:
    return type(request.stream).__name__ in ("ByteStream", "MultipartStream")


def _must_be_kept(request: Any) -> bool:
    if _can_be_sent_again(request):
        return False
    length = request.headers.get("content-length", "")
    return length.isdecimal() and int(length) <= LONGEST_KEPT_BODY
