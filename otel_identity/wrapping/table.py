"""Everything that we wrap in other people's code. docs/architecture.md gives the reasons.

Wrappers are named, not imported, so that none is loaded before its library is.
"""

from typing import Any, NamedTuple


class Target(NamedTuple):
    at: str  # `module:attribute`, or `module:Class.attribute`
    wrapper: str  # `module:function` in this package; it takes the original
    optional: bool = False  # some versions do not have it, nor the fault that it mends
    on_instances: bool = False  # `wrapper` takes its name, and returns a property for the class
    since: tuple[int, ...] = ()  # the library's versions that it is for
    before: tuple[int, ...] = (1_000_000,)


class Row(NamedTuple):
    library: str
    tested: str
    why: str
    targets: tuple[Target, ...] = ()
    by_integration: bool = False  # applied by its integration, and not by `instrument()`


_ASGI, _THREADS = "inbound.asgi", "session.threads"
_WSGI_APP, _FOLLOWING = "inbound.wsgi.frameworks:application", "inbound.views:following"
_TASKS = "integrations._fastmcp_tasks"
_A2A = "integrations._a2a_sdk_wrappers"
_CACHED_CALLS = "list_tools list_resources list_prompts read_resource get_prompt call_tool".split()
_LOGFIRE = "logfire._internal.integrations.fastapi:FastAPIInstrumentation"
_MCP_HTTP = "mcp.client.streamable_http:StreamableHTTPTransport"
_MESSAGE = Target(
    "mcp.shared.message:SessionMessage.message",
    "mcp.messages:read_as_its_sender",
    on_instances=True,
)


def _mcp_1(at: str, wrapper: str) -> Target:
    return Target(at, f"mcp.{wrapper}", before=(2,))


def _mcp_2(at: str, wrapper: str) -> Target:
    return Target(at, f"mcp.{wrapper}", since=(2,))


def _stock_inject(client: str) -> Target:
    at = f"opentelemetry.instrumentation.{client}:inject"
    return Target(at, "outbound.tracing:without_the_token", optional=True)


def _caches(owner: str, *names: str, **options: Any) -> tuple[Target, ...]:
    wrapper = "mcp.caches:for_each_user"
    return tuple(Target(f"{owner}.{name}", wrapper, on_instances=True, **options) for name in names)


def _a2a(line: int, owner: str, **wrappers: str) -> tuple[Target, ...]:
    """With no version it counts as 999, and may well be an application's own `a2a` package."""
    return tuple(
        Target(
            f"a2a.server.{owner}.{name}",
            f"{_A2A}:{wrapper}",
            on_instances=name != "_run_event_stream",
            since=(line,),
            before=(999,) if line else (1,),
        )
        for name, wrapper in wrappers.items()
    )


ROWS = {
    "context": Row(
        "opentelemetry-api",
        "1.30 to 1.46",
        "Tells what a request inherited from what its middleware made. A generator that is closed "
        "late cannot bring back an earlier user.",
        (Target("opentelemetry.context:_RUNTIME_CONTEXT", "session.runtime:Watched"),),
    ),
    "threads": Row(
        "Python",
        "3.11 to 3.13",
        "Threads and pool jobs get their starter's context, and workers get no user.",
        (
            Target("threading:Thread.__init__", f"{_THREADS}:noting_daemon"),
            Target("threading:Thread.daemon", f"{_THREADS}:noting_set_daemon"),
            Target("threading:Thread.start", f"{_THREADS}:starting"),
            # OpenTelemetry's ThreadingInstrumentor gives Timer a `start` of its own.
            Target("threading:Timer.start", f"{_THREADS}:starting"),
            Target("concurrent.futures.thread:ThreadPoolExecutor.submit", f"{_THREADS}:submitting"),
        ),
    ),
    "logging": Row(
        "Python",
        "3.11 to 3.13",
        "The ids on every record, and no token in other libraries' DEBUG lines.",
        (Target("logging:Logger.makeRecord", "telemetry.logs:with_fields"),),
    ),
    "header-capture": Row(
        "opentelemetry-util-http",
        "0.51 to 0.67",
        "Captured headers lose their credentials.",
        (
            Target(
                "opentelemetry.util.http:SanitizeValue.sanitize_header_value",
                "telemetry.redaction:without_credentials",
            ),
        ),
    ),
    "late-provider": Row(
        "opentelemetry-api",
        "1.30 to 1.46",
        "A tracer that starts after `instrument()` can still set the global provider.",
        (Target("opentelemetry.trace:_set_tracer_provider", "telemetry.provider:giving_way"),),
    ),
    "span-start": Row(
        "opentelemetry-sdk",
        "1.30 to 1.46",
        "No other span processor changes the ids, or copies them from a caller's baggage.",
        (Target("opentelemetry.sdk.trace:Span.start", "telemetry.spans:keeping_the_ids"),),
    ),
    "logfire": Row(
        "logfire",
        "6.2",
        "Spans keep their ids when Logfire is configured again. A dependency's user outlasts "
        "Logfire's FastAPI spans.",
        (
            Target(
                "logfire._internal.tracer:ProxyTracerProvider.set_provider",
                "telemetry.provider:joining_again",
            ),
            Target(f"{_LOGFIRE}.solve_dependencies", f"{_ASGI}.logfire_spans:around_dependencies"),
            Target(f"{_LOGFIRE}.run_endpoint_function", f"{_ASGI}.logfire_spans:around_endpoint"),
        ),
    ),
    "sentry": Row(
        "sentry-sdk",
        "3.1",
        "No token in what Sentry sends: headers, local variables, breadcrumbs or logs.",
        (Target("sentry_sdk.envelope:Item.get_bytes", "telemetry.redaction:scrubbing_envelopes"),),
    ),
    "datadog": Row(
        "ddtrace",
        "4.16",
        "No token in Datadog's baggage, which it sends to every host, nor in its header tags.",
        (
            Target(
                "ddtrace.propagation.http:HTTPPropagator.extract",
                "wire.other_tracers:extracting_no_token",
            ),
            Target(
                "ddtrace.contrib.internal.trace_utils:_store_headers",
                "telemetry.redaction:scrubbing_header_tags",
                since=(3,),
            ),
        ),
    ),
    "langfuse": Row(
        "langfuse",
        "5.3",
        "No token in the arguments and results that Langfuse records.",
        (
            Target(
                "langfuse._utils.serializer:EventSerializer.encode",
                "telemetry.redaction:scrubbing_objects",
                since=(3,),
            ),
        ),
    ),
    "asgi": Row(
        "opentelemetry-instrumentation-asgi",
        "0.51 to 0.67",
        "The edge of a request, and one server span.",
        (
            Target(
                "opentelemetry.instrumentation.asgi:OpenTelemetryMiddleware.__call__",
                f"{_ASGI}.frameworks:instrumentation",
            ),
        ),
    ),
    "starlette": Row(
        "starlette",
        "1.11",
        "The edge of a request. An uncaught refusal is answered inside the application's "
        "middleware. A background task's user is its own.",
        (
            Target("starlette.applications:Starlette.__call__", f"{_ASGI}.frameworks:application"),
            Target("starlette.background:BackgroundTask.__call__", f"{_ASGI}.sign_in:on_its_own"),
            Target(
                "starlette.middleware.exceptions:ExceptionMiddleware.__call__",
                f"{_ASGI}.frameworks:innermost",
            ),
        ),
    ),
    "fastapi": Row(
        "fastapi",
        "0.141 to 0.168",
        "The edge comes before FastAPI's own server span. A dependency's user outlasts FastAPI's "
        "other spans.",
        (
            Target("fastapi.applications:FastAPI.__call__", f"{_ASGI}.frameworks:application"),
            Target("fastapi.routing:solve_dependencies", f"{_ASGI}.sign_in:after_dependencies"),
            Target(
                "fastapi.telemetry._api:_traced_operation",
                f"{_ASGI}.sign_in:past_its_span",
                optional=True,
            ),
        ),
    ),
    "litestar": Row(
        "litestar",
        "2.25",
        "The edge of a request. An uncaught refusal is answered inside the application's "
        "middleware.",
        (
            Target("litestar.app:Litestar.__call__", f"{_ASGI}.frameworks:application"),
            Target(
                "litestar.middleware._internal.exceptions.middleware:"
                "ExceptionHandlerMiddleware.__call__",
                f"{_ASGI}.frameworks:innermost",
                since=(2, 9),
            ),
        ),
    ),
    "wsgi": Row(
        "opentelemetry-instrumentation-wsgi",
        "0.66",
        "The edge of a request.",
        (Target("opentelemetry.instrumentation.wsgi:OpenTelemetryMiddleware.__call__", _WSGI_APP),),
    ),
    "flask": Row(
        "flask",
        "3.1",
        "The edge of a request. A hook's or view's user is the request's. A refusal is no 500.",
        (
            Target("flask.app:Flask.__call__", _WSGI_APP),
            Target("flask.app:Flask.dispatch_request", _FOLLOWING),
            Target("flask.app:Flask.finalize_request", _FOLLOWING),
            Target("flask.app:Flask.handle_user_exception", "inbound.views:refusing_in_flask"),
        ),
    ),
    "django": Row(
        "django",
        "5.2",
        "The edge of a request. A middleware's user is the request's. A refusal is no 500.",
        (
            Target("django.core.handlers.wsgi:WSGIHandler.__call__", _WSGI_APP),
            Target(
                "django.core.handlers.asgi:ASGIHandler.__call__", f"{_ASGI}.frameworks:application"
            ),
            Target("django.core.handlers.base:BaseHandler.resolve_request", _FOLLOWING),
            Target("django.core.handlers.base:BaseHandler.check_response", _FOLLOWING),
            Target(
                "django.core.handlers.exception:response_for_exception",
                "inbound.views:refusing_in_django",
            ),
            Target("django.test.client:ClientHandler.__call__", "inbound.django_client:handler"),
            Target(
                "django.test.client:AsyncClientHandler.__call__",
                "inbound.django_client:async_handler",
            ),
        ),
    ),
    "gunicorn": Row(
        "gunicorn",
        "27.0",
        "The ids on its access log.",
        (Target("gunicorn.glogging:Logger.access", "inbound.wsgi.frameworks:access_log"),),
    ),
    "anyio": Row(
        "anyio",
        "4.16",
        "A sync dependency's or endpoint's user comes back from its thread.",
        (Target("anyio.to_thread:run_sync", f"{_ASGI}.sign_in:back_from_its_thread"),),
    ),
    **{
        client: Row(
            client,
            tested,
            "The guard, on each request and redirect. A call in the process names its caller.",
            (
                Target(f"{core}:ConnectionPool.handle_request", "outbound.httpx:guarding"),
                Target(
                    f"{core}:AsyncConnectionPool.handle_async_request",
                    "outbound.httpx:guarding_async",
                ),
                Target(f"{client}:Client.send", "outbound.httpx:following"),
                Target(f"{client}:AsyncClient.send", "outbound.httpx:following_async"),
                Target(
                    f"{client}:ASGITransport.handle_async_request",
                    "outbound.in_process:naming_the_caller",
                ),
                Target(
                    f"{client}:WSGITransport.handle_request",
                    "outbound.in_process:naming_the_wsgi_caller",
                ),
            ),
        )
        for client, core, tested in (
            ("httpx", "httpcore", "0.28 to 0.29"),
            ("httpx2", "httpcore2", "2.18"),
        )
    },
    "httpx-spans": Row(
        "opentelemetry-instrumentation-httpx",
        "0.51 to 0.67",
        "Client spans and `traceparent`, from OpenTelemetry's own instrumentors.",
    ),
    "urllib3": Row(
        "urllib3",
        "1.26 to 2.8",
        "The guard, on each request, redirect and retry of urllib3 and of requests.",
        (
            Target(
                "urllib3.connectionpool:HTTPConnectionPool._make_request",
                "outbound.urllib3:guarding",
            ),
            Target("urllib3.poolmanager:PoolManager.urlopen", "outbound.redirects:as_one_call"),
            Target(
                "requests.sessions:SessionRedirectMixin.resolve_redirects",
                "outbound.requests:following",
            ),
            Target("requests.adapters:HTTPAdapter.send", "outbound.requests:resuming"),
            _stock_inject("urllib3"),
            _stock_inject("requests"),
        ),
    ),
    "urllib": Row(
        "Python",
        "3.11 to 3.13",
        "The guard, on each request and redirect.",
        (
            Target("urllib.request:AbstractHTTPHandler.do_open", "outbound.urllib:guarding"),
            Target("urllib.request:OpenerDirector.error", "outbound.urllib:following"),
            _stock_inject("urllib"),
        ),
    ),
    "aiohttp": Row(
        "aiohttp",
        "3.10 to 3.14",
        "The guard, on each request, redirect and WebSocket handshake.",
        (
            Target("aiohttp.client:ClientSession._request", "outbound.redirects:as_one_async_call"),
            Target("aiohttp.client_reqrep:ClientRequest.send", "outbound.aiohttp:guarding"),
            Target("aiohttp.http_writer:_serialize_headers", "outbound.aiohttp:writing_head"),
            Target(
                "aiohttp.client_reqrep:ClientRequest.write_bytes", "outbound.aiohttp:writing_body"
            ),
            Target("aiohttp.client_reqrep:ClientResponse.start", "outbound.aiohttp:hearing"),
            _stock_inject("aiohttp_client"),
        ),
    ),
    "mcp-client": Row(
        "mcp",
        "1.24 to 2.4",
        "Each message goes out as its own sender, and to a trusted command with the token. A "
        "refusal spares a 1.x session.",
        (
            _MESSAGE,
            Target("mcp.client.session:ClientSession.__aenter__", "mcp.client:connecting"),
            Target(f"{_MCP_HTTP}.handle_get_stream", "mcp.client:as_the_connection"),
            Target(f"{_MCP_HTTP}.terminate_session", "mcp.client:as_the_connection"),
            _mcp_1(f"{_MCP_HTTP}._handle_post_request", "client:surviving_a_refusal"),
            _mcp_1(f"{_MCP_HTTP}._handle_resumption_request", "client:surviving_a_refusal"),
            Target("mcp.client.stdio:_create_platform_compatible_process", "mcp.stdio:guarding"),
        ),
    ),
    "mcp-server": Row(
        "mcp",
        "1.24 to 2.4",
        "Each message is handled as its own sender, and a tool's refusal is an error.",
        (
            _MESSAGE,
            _mcp_1(
                "mcp.server.session:ServerSession._receive_loop", "server_v1:judging_each_message"
            ),
            _mcp_1("mcp.server.session:ServerSession._handle_incoming", "server_v1:handing_over"),
            _mcp_1(
                "mcp.server.lowlevel.server:Server._handle_message",
                "server_v1:serving_each_message",
            ),
            _mcp_1(
                "mcp.server.lowlevel.server:Server._make_error_result", "server_v1:passing_refusals"
            ),
            _mcp_2("mcp.server.runner:ServerRunner._on_request", "server_v2:serving_each_message"),
            _mcp_2("mcp.server.runner:ServerRunner._on_notify", "server_v2:serving_each_message"),
            _mcp_2("mcp.server.mcpserver.server:MCPServer.call_tool", "server_v2:passing_refusals"),
        ),
    ),
    "mcp-cache": Row(
        "mcp",
        "2.0 to 2.4",
        "The client's cache keeps a private reply for its own user.",
        (
            _mcp_2("mcp.client.caching:ClientResponseCache._arm", "caches:partitioning"),
            _mcp_2(
                "mcp.client.caching:ClientResponseCache.evict_key", "caches:evicting_for_everyone"
            ),
        ),
    ),
    "pydantic-ai": Row(
        "pydantic-ai-slim",
        "2.0 to 2.82",
        "A toolset keeps its lists for each user.",
        tuple(
            target
            for owner, options in (
                ("MCPToolset", {"since": (2,)}),
                ("MCPToolset", {"before": (2,), "optional": True}),
                ("MCPServer", {"before": (2,), "optional": True}),
            )
            for target in _caches(
                f"pydantic_ai.mcp:{owner}",
                *("_cached_tools", "_cached_resources", "_cached_prompts"),
                **options,
            )
        ),
    ),
    "fastmcp": Row(
        "fastmcp",
        "2.14 to 4.2",
        "A tool's refusal is an error. A proxy and the response cache keep replies for each user.",
        (
            *(
                Target(
                    f"fastmcp.server.middleware.caching:ResponseCachingMiddleware._{call}_cache",
                    "mcp.caches:keyed_by_user",
                    optional=True,
                    on_instances=True,
                    before=(3, 4),
                )
                for call in _CACHED_CALLS
            ),
            Target(
                "fastmcp.server.server:FastMCP.call_tool",
                "mcp.server_v2:passing_refusals",
                since=(4,),
            ),
            *_caches(
                "fastmcp.server.providers.proxy:ProxyProvider",
                *("_tools_cache", "_resources_cache", "_templates_cache", "_prompts_cache"),
                optional=True,
            ),
        ),
    ),
    "fastmcp-tasks": Row(
        "fastmcp",
        "3.4 to 4.1",
        "A stored task holds a seal, and no credential. A mounted server's `require_auth` holds.",
        (
            *(
                Target(f"{module}:{name}", f"{_TASKS}:{wrapper}", since=since, before=before)
                for module, since, before in (
                    ("fastmcp.server.tasks.context", (3, 4), (4,)),
                    ("fastmcp_tasks.context", (4,), (1_000_000,)),
                )
                for name, wrapper in (
                    ("TaskContextSnapshot.save", "saving_a_seal"),
                    ("restore_task_snapshot", "resuming"),
                )
            ),
            Target("fastmcp_tasks.lifespan:docket_lifespan", f"{_TASKS}:checking_keys", since=(4,)),
            Target(
                "fastmcp_tasks.extension:create_task",
                f"{_TASKS}:asking_mounted_servers",
                since=(4,),
            ),
        ),
        by_integration=True,
    ),
    "celery": Row(
        "celery",
        "5.7",
        "Nothing is wrapped: each task and its `Request` get a subclass. It relies on three "
        "private names: `Celery._tasks`, `Task.__trace__` and `Request._announce_revoked`.",
        by_integration=True,
    ),
    "a2a-sdk": Row(
        "a2a-sdk",
        "0.3 to 1.4",
        "A push notification goes out as nobody. An execution keeps its sender after their "
        "request. A task is hidden from other users, where the SDK does not do that.",
        (
            Target(
                "a2a.server.tasks.base_push_notification_sender:"
                "BasePushNotificationSender._dispatch_notification",
                f"{_A2A}:as_nobody",
                optional=True,
            ),
            *_a2a(
                1,
                "agent_execution.active_task:ActiveTask",
                _push_sender="sending_as_nobody",
                _agent_executor="executing_as_its_sender",
            ),
            Target(
                "a2a.server.agent_execution.active_task:ActiveTask.enqueue_request",
                f"{_A2A}:noting_its_sender",
                since=(1,),
                before=(1, 3),
            ),
            Target(
                "a2a.server.agent_execution.active_task_registry:ActiveTaskRegistry.get_or_create",
                f"{_A2A}:checking_the_owner",
                since=(1,),
                before=(1, 3),
            ),
            *_a2a(
                1,
                "request_handlers.default_request_handler:LegacyRequestHandler",
                _push_sender="sending_as_nobody",
                _run_event_stream="as_its_sender",
            ),
            *_a2a(
                0,
                "request_handlers.default_request_handler:DefaultRequestHandler",
                _push_sender="sending_as_nobody",
                _run_event_stream="as_its_sender",
                task_store="for_each_owner",
            ),
            *_a2a(
                0,
                "agent_execution.simple_request_context_builder:SimpleRequestContextBuilder",
                _task_store="for_each_owner",
            ),
        ),
    ),
}
