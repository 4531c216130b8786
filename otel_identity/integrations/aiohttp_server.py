"""aiohttp's server: bind each request's caller, and answer a refusal with 401 or 403.

This module uses only our public API, as a third party's integration would. A middleware would not
do: it must be added to each application, and it returns before aiohttp writes an async body.
"""

import importlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from otel_identity import ConfigurationError, caller_from, refusal_response, without_user
from otel_identity.extension import Integration, Patch

Call = Callable[..., Awaitable[Any]]


def _bind_caller(handle: Call) -> Call:
    async def wrapper(protocol: Any, request: Any, start_time: Any, request_handler: Call) -> Any:
        respond = partial(handle, protocol, request, start_time, partial(_answer, request_handler))
        try:
            target = f"{request.method} {request.path}"
            block = caller_from(request.headers, require_auth=False, target=target)
        except ConfigurationError:  # `opentelemetry-instrument` can run with no key.
            with without_user():
                return await respond()
        async with block:
            result = await respond()
            block.answered(result[0].status)
            return result

    return wrapper


async def _answer(handler: Call, request: Any) -> Any:
    """Answer a refusal that `handler`, which includes the application's middlewares, raises."""
    try:
        return await handler(request)
    except Exception as error:
        has_begun = request.writer.output_size > 0
        if has_begun or (refusal := refusal_response(error)) is None:
            raise
    status, headers, body = refusal
    web = importlib.import_module("aiohttp.web")
    return web.Response(status=status, headers=headers, body=body)


INTEGRATIONS = [
    Integration(
        "aiohttp-server",
        distribution="aiohttp",
        tested=">=3.10,<3.15",
        patches=[
            Patch("aiohttp.web:RequestHandler._handle_request", _bind_caller, protects="security")
        ],
    )
]
