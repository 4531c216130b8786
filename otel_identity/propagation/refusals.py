"""Recognise a refusal, however it reached us, and spell it for our own caller."""

import re
import sys
from collections.abc import Mapping
from typing import Any

from otel_identity.errors import AuthRequiredError, InsufficientScopeError, RefusalError
from otel_identity.propagation import guard, replies

_SCOPE = re.compile(r'\bscope="([^"]*)"')
_MCP_INTERNAL_ERROR = -32603
_DEEPEST = 16


def status(refusal: RefusalError) -> int:
    """The HTTP status, which is also the JSON-RPC error's code."""
    return 403 if isinstance(refusal, InsufficientScopeError) else 401


def to_data(refusal: RefusalError) -> dict[str, Any]:
    """The HTTP body, the MCP error's `data`, and the A2A status message's metadata."""
    if isinstance(refusal, InsufficientScopeError):
        return {"error": "insufficient_scope", "scope": " ".join(refusal.scopes)}
    return {"error": "Authentication required", "auth_required": True}


def to_text(refusal: RefusalError) -> str:
    return str(refusal if isinstance(refusal, InsufficientScopeError) else AuthRequiredError())


def from_data(data: object) -> RefusalError | None:
    if not isinstance(data, Mapping):
        return None
    if data.get("auth_required") is True:
        return AuthRequiredError()
    if data.get("error") == "insufficient_scope":
        return InsufficientScopeError(*str(data.get("scope", "")).split())
    return None


def as_refusal(error: BaseException | None) -> RefusalError | None:
    """The refusal that `error` is, or that caused it. None for an ordinary error.

    It knows our own exceptions, and how httpx, MCP and A2A clients report a listed host's refusal.
    Call it in the request or task that made the failed call.
    """
    return _search(error, _DEEPEST)


def _search(error: BaseException | None, depth: int) -> RefusalError | None:
    if error is None or depth == 0 or isinstance(error, RefusalError):
        return error if isinstance(error, RefusalError) else None
    if isinstance(error, BaseExceptionGroup):
        # A real fault beside a refusal must still be reported as one.
        found = [_search(each, depth - 1) for each in error.exceptions]
        return found[0] if all(found) else None
    return _from_client(error) or _search(error.__cause__, depth - 1)


def _from_client(error: Any) -> RefusalError | None:
    heard = replies.current.get() or replies.Replies()
    if _is(error, "httpx", "HTTPStatusError") or _is(error, "httpx2", "HTTPStatusError"):
        url, response = error.request.url, error.response
        listed = guard.is_listed(*guard.address(url.scheme, url.raw_host.decode(), url.port))
        challenge = response.headers.get("www-authenticate", "")
        return _from_reply(replies.Reply(listed, response.status_code, challenge))
    if _is(error, "fasta2a.client", "UnexpectedResponseError"):
        reply = heard.last_error
        return _from_reply(reply) if reply and reply.status == error.status_code else None
    if _is(error, "mcp.shared.exceptions", "MCPError"):
        reply = heard.last_mcp  # None over stdio, where the peer is a program that we started.
        if reply and not reply.listed:
            return None
        # The SDK reports a plain HTTP 401 as an internal error.
        plain = _from_reply(reply) if reply and error.code == _MCP_INTERNAL_ERROR else None
        return from_data(error.data) or plain
    if _is(error, "fastmcp.exceptions", "InsufficientScopeError"):
        return InsufficientScopeError(*error.required_scopes)
    return None


def _from_reply(reply: replies.Reply) -> RefusalError | None:
    if reply.listed and reply.status == 401:
        return AuthRequiredError()
    if reply.listed and reply.status == 403 and "insufficient_scope" in reply.challenge:
        match = _SCOPE.search(reply.challenge)
        return InsufficientScopeError(*(match[1].split() if match else ()))
    return None


def _is(error: BaseException, module: str, name: str) -> bool:
    """A library that was never imported raised nothing, so we need not import it."""
    return isinstance(error, getattr(sys.modules.get(module), name, ()))
