"""Run the demo, send its spans through the Collector to Jaeger, and print the links to them."""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import httpx

from examples.demo import checks, report, scenario, sink
from examples.demo.client import Caller
from examples.demo_jaeger import options
from examples.demo_jaeger.stack import Stack, running
from examples.processes import LaunchError, run_main

_CALLERS = (
    Caller("alice", "sess-42", "Take a note: buy milk"),
    Caller("bob", "sess-77", "Take a note: call the dentist"),
)
_ARRIVAL_TIMEOUT = 60


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m examples.demo_jaeger", description=__doc__)
    args = options.parse(parser, stop_after=3600)
    print("client → front → planner → writer → notes, and their spans → Collector → Jaeger\n")
    with (
        tempfile.TemporaryDirectory(prefix="demo-jaeger-") as name,
        running(args.jaeger, args.otelcol, folder := Path(name).resolve()) as stack,
    ):
        evidence = scenario.run(_CALLERS, folder)
        problems = checks.find_problems(evidence)
        print(report.verdict(evidence, problems), end="\n\n")
        sink.forward(evidence.otlp_payload, {"OTEL_EXPORTER_OTLP_ENDPOINT": stack.otlp_url})
        for call in evidence.calls.chats:
            _wait_for_trace(stack, call.trace_id)
        print(*_links(stack, evidence, folder), sep="\n\n", end="\n\n")
        options.wait(stack, args)
    return 1 if problems else 0


def _trace_url(stack: Stack, trace_id: str) -> str:
    return f"{stack.jaeger_url}/api/v3/traces/{trace_id}"


def _wait_for_trace(stack: Stack, trace_id: str) -> None:
    direct = build_opener(ProxyHandler({}))
    deadline = time.monotonic() + _ARRIVAL_TIMEOUT
    while time.monotonic() < deadline:
        with suppress(OSError), direct.open(_trace_url(stack, trace_id), timeout=10):
            return
        time.sleep(0.1)
    raise LaunchError(f"Trace {trace_id} did not reach Jaeger.")


def _links(stack: Stack, evidence: scenario.Evidence, folder: Path) -> Iterator[str]:
    for call in evidence.calls.chats:
        user, session = call.caller.who
        yield (
            f"{user}, session {session}\n"
            f"  search  {stack.trace_url('front', user=user, session=session)}\n"
            f"  JSON    {_trace_url(stack, call.trace_id)}\n"
            f"  logs    grep 'sid={session} user={user} ' {folder}/logs/*.log"
        )
    tags = quote('{"otel_identity.reason":"bad_signature"}')
    yield f"The forged token\n  search  {stack.jaeger_url}/search?service=front&tags={tags}"
    yield f"Your own services can join: OTEL_EXPORTER_OTLP_ENDPOINT={stack.otlp_url}"


if __name__ == "__main__":
    try:
        run_main(main)
    except httpx.TransportError as error:
        sys.exit(f"The front agent did not answer: {error!r}. `make demo` can keep its log.")
