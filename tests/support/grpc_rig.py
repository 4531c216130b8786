"""gRPC servers and clients on loopback, with one method for each kind of call.

A server takes `work(context)`, and answers with its JSON: twice, where it streams.
"""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import grpc

from otel_identity.integrations import grpc as ours
from tests.support.deadline import DEADLINE

KINDS = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")
SERVERS = ("sync", "aio", "aio-writing", "aio-blocking")
CLIENTS = ("sync", "aio")
DIRECT = [("grpc.enable_http_proxy", 0)]


def _service(style, work):
    def answer(context):
        return json.dumps(work(context)).encode()

    def one(request, context):
        if not isinstance(request, bytes):
            list(request)
        return answer(context)

    def many(request, context):
        yield one(request, context)
        yield answer(context)

    async def aio_one(request, context):
        if not isinstance(request, bytes):
            [each async for each in request]
        await asyncio.sleep(0)
        return answer(context)

    async def aio_many(request, context):
        yield await aio_one(request, context)
        yield answer(context)

    async def writing(request, context):
        await context.write(await aio_one(request, context))
        await context.write(answer(context))

    pair = {"aio": (aio_one, aio_many), "aio-writing": (aio_one, writing)}.get(style, (one, many))
    methods = {
        kind: getattr(grpc, f"{kind}_rpc_method_handler")(pair[kind.endswith("stream")])
        for kind in KINDS
    }
    return grpc.method_handlers_generic_handler("test.Service", methods)


@asynccontextmanager
async def serving(style, work, *, guarded=True, after=(), add=None, **options):
    """Yields the target. Two threads serve every caller."""
    make = ours.server_interceptor if style == "sync" else ours.aio_server_interceptor
    interceptors = [make(**options), *after] if guarded else []
    with ThreadPoolExecutor(2) as pool:
        module = grpc if style == "sync" else grpc.aio
        server = module.server(pool, interceptors=interceptors)
        server.add_generic_rpc_handlers([_service(style, work)])
        if add:
            add(server)
        target = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start() if style == "sync" else await server.start()
        try:
            yield target
        finally:
            await (asyncio.to_thread(server.stop(0).wait) if style == "sync" else server.stop(0))
            await asyncio.to_thread(pool.shutdown)


@asynccontextmanager
async def connected(style, target, *, guarded=True):
    """Yields `call(kind, metadata)`, over one channel."""

    def begin(kind, metadata, writes):
        request = iter([b""] * writes) if kind.startswith("stream") else b""
        method = getattr(channel, kind)(f"/test.Service/{kind}")
        return method(request, metadata=tuple(dict(metadata).items()), timeout=DEADLINE)

    def only(replies):
        assert len(replies) == 2
        assert replies[0] == replies[1]
        return replies[0]

    def blocking(kind, metadata, writes):
        reply = begin(kind, metadata, writes)
        return only(list(reply)) if kind.endswith("stream") else reply

    async def call(kind="unary_unary", metadata=(), writes=2):
        if style == "sync":
            return json.loads(await asyncio.to_thread(blocking, kind, metadata, writes))
        reply = begin(kind, metadata, writes)
        streams = kind.endswith("stream")
        return json.loads(only([each async for each in reply]) if streams else await reply)

    if style == "sync":
        with grpc.insecure_channel(target, DIRECT) as channel:
            if guarded:
                channel = grpc.intercept_channel(channel, ours.client_interceptor(target))
            call.channel = channel
            yield call
    else:
        interceptors = ours.aio_client_interceptors(target) if guarded else []
        async with grpc.aio.insecure_channel(target, DIRECT, interceptors=interceptors) as channel:
            call.channel = channel
            yield call
