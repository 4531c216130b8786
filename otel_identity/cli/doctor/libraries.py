"""What each installed library needs. Only its metadata is read: importing one may start it."""

import platform
import re
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

from otel_identity.wrapping.table import ROWS

COVERED, ONE_STEP, NOT_COVERED = "covered", "one step", "not covered"


class Library(NamedTuple):
    kind: str
    status: str = COVERED
    note: str = ""
    rows: tuple[str, ...] = ()  # that it relies on, beside those that the table gives it


def _step(kind: str, step: str, page: str, *rows: str) -> Library:
    return Library(kind, ONE_STEP, f"{step} (docs/{page}.md)", rows)


_SHOW_USER = _step("tracer", "to show the ids, add the show_user middleware", "tracers")
_AGENTS = Library("framework", rows=("mcp-client",))
_CLIENT = Library("client", NOT_COVERED, "send headers_for(url) (docs/own-integration.md)")
_SERVER = Library("server", NOT_COVERED, "use caller_from(headers) (docs/own-integration.md)")
_JOBS = Library("jobs", NOT_COVERED, "use seal() and resume() (docs/jobs.md)")

# By distribution. `Python` stands for urllib, as it does in the table of wrappers.
LIBRARIES = {
    "Python": Library("client", note="urllib; for http.client, send headers_for(url)"),
    "httpx": Library("client"),
    "httpx2": Library("client"),
    "requests": Library("client", rows=("urllib3",)),
    "urllib3": Library("client"),
    "aiohttp": Library("client", note="its server needs caller_from(headers)"),
    "grpcio": _step("client", "add the interceptors of integrations.grpc", "grpc"),
    **dict.fromkeys(("pycurl", "curl-cffi", "httplib2", "niquests", "websockets"), _CLIENT),
    **dict.fromkeys(("starlette", "fastapi", "litestar", "flask", "django"), Library("server")),
    **dict.fromkeys(("uvicorn", "gunicorn"), Library("server")),
    **dict.fromkeys(("tornado", "sanic"), _SERVER),
    "quart": _step("server", "wrap the app in AuthMiddleware; untested", "servers"),
    **dict.fromkeys(
        ("falcon", "bottle", "pyramid"),
        _step("server", "wrap the app in WSGIAuthMiddleware; untested", "servers"),
    ),
    "mcp": Library("framework"),
    "fastmcp": _step(
        "framework", "in a server, add AuthSessionMiddleware", "mcp", "mcp-client", "mcp-server"
    ),
    "pydantic-ai-slim": _AGENTS._replace(note="create_process_tool_call() passes refusals up"),
    "a2a-sdk": _step("framework", "wrap a server in AuthMiddleware", "a2a"),
    "fasta2a": _step("framework", "call protect(storage, broker)", "a2a"),
    **dict.fromkeys(("langchain", "langchain-mcp-adapters", "langgraph", "crewai"), _AGENTS),
    **dict.fromkeys(("openai-agents", "google-adk", "strands-agents"), _AGENTS),
    "agent-framework-core": _AGENTS,
    "celery": _step("jobs", "call protect(app)", "jobs"),
    "temporalio": _step("jobs", "add IdentityInterceptor()", "temporal"),
    "dramatiq": _step("jobs", "copy the recipe's middleware", "job-recipes"),
    **dict.fromkeys(("rq", "arq", "huey", "taskiq"), _JOBS),
    "opentelemetry-sdk": Library("tracer"),
    "logfire": _step("tracer", "to show the ids, add a scrubbing callback", "tracers"),
    "langfuse": Library("tracer"),
    "sentry-sdk": _SHOW_USER,
    "ddtrace": _SHOW_USER,
    "structlog": _step("logs", "add the add_identity processor", "telemetry"),
    "loguru": _step("logs", "set add_identity as the patcher", "telemetry"),
}

# Older releases are unsupported. Any other library outside its tested range may well work.
OLDEST = {
    "a2a-sdk": "0.3.4",
    "celery": "5.7",
    "fasta2a": "1.0",
    "fastmcp": "2.14",
    "mcp": "1.24",
    "pydantic-ai-slim": "2.0",
    "temporalio": "1.38",
}


def installed(skip: frozenset[str]) -> Iterator[tuple[str, str, str, str]]:
    """Each one's kind, name and version, status, and what to do."""
    for name, library in LIBRARIES.items():
        if (version := _version(name)) is None:
            continue
        own = [key for key, row in ROWS.items() if row.library == name]
        status, notes = library.status, [library.note]
        # Python's other rows, for threads and logging, are no part of urllib.
        needed = ["urllib"] if name == "Python" else [*own, *library.rows]
        if skipped := sorted(skip.intersection(needed)):
            status, notes = NOT_COVERED, [f"OTEL_IDENTITY_SKIP has {', '.join(skipped)}"]
        elif name in OLDEST and _release(version) < _release(OLDEST[name]):
            status, notes = NOT_COVERED, [f"unsupported: upgrade to {OLDEST[name]} or later"]
        elif own and not any(_is_within(version, ROWS[key].tested) for key in own):
            notes.append(f"tested with {ROWS[own[0]].tested}")
        yield library.kind, f"{name} {version}", status, "; ".join(filter(None, notes))


def _version(name: str) -> str | None:
    try:
        return platform.python_version() if name == "Python" else metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _is_within(version: str, tested: str) -> bool:
    ends = tested.split(" to ")
    return _release(ends[0])[:2] <= _release(version)[:2] <= _release(ends[-1])[:2]


def _release(version: str) -> list[int]:
    return [*map(int, re.findall(r"[0-9]+", version)[:3])]
