"""One arrangement of a tracer and this library. It serves until its input closes.

    service.py TRACER before|after inside|edge|outside SINK LISTED UNLISTED CLOSED NAME=FD...

`before` and `inside` say where the tracer is. `edge` is `inside`, with `trust_trace=False`.
The tracer's set-up is the manual's own example.
"""

import functools
import logging
import re
import select
import socket
import sys
import threading
from pathlib import Path

TRACER, ORDER, PLACE, SINK, LISTED, UNLISTED, CLOSED, *SOCKETS = sys.argv[1:]
PAGE = (Path(__file__).parents[3] / "docs/libraries/tracers.md").read_text()
LONGEST = 150
manual = {}


def run_example(name, **given):
    # Not from tests.support, which imports this library: Datadog must be able to come first.
    manual.update(given)
    exec(re.search(rf"```python stack={name}\n(.*?)```", PAGE, re.DOTALL)[1], manual)


def start_tracer():
    if TRACER == "logfire":
        import logfire
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.trace.export import BatchSpanProcessor

        to_sink = BatchSpanProcessor(OTLPSpanExporter(f"{SINK}/v1/traces"))
        logfire.configure = functools.partial(
            logfire.configure,
            send_to_logfire=False,
            console=False,
            # It would parse source while another thread does, which CPython 3.11 can fail on.
            inspect_arguments=False,
            additional_span_processors=[to_sink],
        )
    run_example(TRACER.removesuffix("-otel"))
    if TRACER == "logfire":
        logfire.instrument_requests()
        logging.root.addHandler(logfire.LogfireLoggingHandler())


def start_us():
    import otel_identity

    otel_identity.instrument(trusted_hosts=[LISTED.removeprefix("http://")])


def flush():
    if TRACER == "logfire":
        manual["logfire"].force_flush()
    elif TRACER == "langfuse":
        manual["langfuse"].flush()
    elif TRACER == "sentry":
        manual["sentry_sdk"].flush(30)
    else:
        manual["tracer"].flush()


def their_span():
    if TRACER == "logfire":
        return manual["logfire"].span("work")
    if TRACER == "langfuse":
        return manual["langfuse"].start_as_current_observation(name="work")
    if TRACER == "sentry":
        return manual["sentry_sdk"].start_span(name="work")
    return manual["tracer"].trace("work")


def their_middleware(app):
    if TRACER == "logfire":
        return manual["logfire"].instrument_asgi(app, capture_headers=True)
    if TRACER == "sentry":
        from sentry_sdk.integrations.asgi import SentryAsgiMiddleware

        return SentryAsgiMiddleware(app, asgi_version=3)
    if TRACER == "langfuse":
        return observing(app)
    from ddtrace.contrib.asgi import TraceMiddleware

    return TraceMiddleware(app)


def observing(app):
    """Langfuse has no middleware. This is what an application writes, and it records the scope."""

    async def middleware(scope, receive, send):
        options = {}
        if PLACE == "outside":
            _, trace_id, parent, _ = dict(scope["headers"])[b"traceparent"].decode().split("-")
            options["trace_context"] = {"trace_id": trace_id, "parent_span_id": parent}
        observe = manual["langfuse"].start_as_current_observation
        with observe(name="request", input=scope, **options):
            await app(scope, receive, send)

    return middleware


@functools.cache
def httpx_client():
    import httpx

    return httpx.Client(timeout=60)


def work():
    import requests
    from opentelemetry import trace

    from otel_identity import get_user_id

    with their_span(), trace.get_tracer("app").start_as_current_span("stock"):
        logging.getLogger("app").warning("working")
        httpx_client().get(LISTED)
        httpx_client().get(UNLISTED)
        requests.get(UNLISTED, timeout=60)
        return {"user": get_user_id()}


def fail():
    """With the token in the local variables of the frames that the error passes."""
    import requests

    from otel_identity import headers_for

    headers = headers_for(LISTED)
    if TRACER == "sentry":
        from sentry_sdk import add_breadcrumb, logger

        add_breadcrumb(message="calling", data=headers)
        logger.warning("calling with {baggage}", baggage=headers["baggage"])
    requests.get(CLOSED, headers={"x-copy": headers["baggage"]}, timeout=60)


def starlette():
    from starlette.applications import Starlette
    from starlette.responses import JSONResponse
    from starlette.routing import Route

    routes = [Route("/work", lambda _: JSONResponse(work())), Route("/fail", lambda _: fail())]
    return arranged(Starlette(routes=routes))


def fastapi():
    from fastapi import Depends, FastAPI

    from otel_identity import set_user_session, user_session

    async def in_async():
        set_user_session("auth0|carol", "session-c")

    def in_sync():
        set_user_session("auth0|carol", "session-c")

    async def in_yield():
        with user_session("auth0|carol", "session-c"):
            yield

    def in_endpoint():
        in_sync()
        return work()

    app = FastAPI()
    app.get("/in_endpoint")(in_endpoint)
    app.get("/work")(work)
    app.get("/fail")(fail)
    for dependency in (in_async, in_sync, in_yield):
        app.get(f"/{dependency.__name__}", dependencies=[Depends(dependency)])(work)
    if TRACER == "logfire":
        manual["logfire"].instrument_fastapi(app, extra_spans=True, capture_headers=True)
    return arranged(app)


def arranged(app):
    from otel_identity import AuthMiddleware

    if "show" in manual:
        run_example("show-user", app=app)
    if PLACE != "outside":
        options = {"require_auth": False, "trust_trace": PLACE != "edge"}
        return AuthMiddleware(their_middleware(app), **options)
    app.add_middleware(AuthMiddleware, require_auth=False)
    return their_middleware(app)


def flask():
    import flask

    from otel_identity import caller_from

    def as_caller(function):
        with caller_from(flask.request.headers):
            return function()

    app = flask.Flask("service")
    run_example("show-user-flask", app=app)
    app.add_url_rule("/work", "work", lambda: as_caller(work))
    app.add_url_rule("/fail", "fail", lambda: as_caller(fail))
    return app


def serve(name, descriptor):
    """Returns what stops the server, once its requests have ended."""
    app = globals()[name]()
    if name == "flask":
        from werkzeug.serving import make_server

        server = make_server("127.0.0.1", 0, app, fd=int(descriptor))
        run, stop = server.serve_forever, server.shutdown
    else:
        import uvicorn

        options = {"log_config": None, "lifespan": "off", "interface": "asgi3"}
        server = uvicorn.Server(uvicorn.Config(app, **options))
        run = functools.partial(server.run, [socket.socket(fileno=int(descriptor))])
        stop = functools.partial(setattr, server, "should_exit", True)
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return lambda: (stop(), thread.join(30))


if __name__ == "__main__":
    logging.basicConfig()
    for start in (start_tracer, start_us) if ORDER == "before" else (start_us, start_tracer):
        start()
    stops = [serve(*each.split("=")) for each in SOCKETS]
    select.select([sys.stdin], [], [], LONGEST)
    for stop in stops:
        stop()
    flush()
