"""Send the demo through the Collector, Kafka, two Jaegers and OpenSearch, and find each user."""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import httpx

from examples.demo import checks, report, scenario, sink
from examples.demo.client import Caller
from examples.demo_cluster import trials
from examples.demo_cluster.load import Load
from examples.demo_cluster.stack import KAFKA, OPENSEARCH, Cluster, running
from examples.demo_jaeger import options
from examples.processes import run_main

# Read as regular expressions, the second id would match alice and the third not even itself.
_CALLERS = (
    Caller("alice", "sess-42", "Take a note: buy milk", tenant_id="acme"),
    Caller("al.ce", "sess-42", "Take a note: call the dentist", tenant_id="globex"),
    Caller("auth0|carol", "sess-77", "Take a note: water the plants", tenant_id="acme"),
)
_ARRIVAL_TIMEOUT = 120


def main() -> int:
    args = _parse_arguments()
    print("the demo's spans → Collector → Kafka → two Jaegers → OpenSearch\n", flush=True)
    with (
        tempfile.TemporaryDirectory(prefix="demo-cluster-") as name,
        running(
            args.jaeger, args.otelcol, folder := Path(name).resolve(), full_speed=bool(args.measure)
        ) as cluster,
    ):
        evidence = scenario.run(_CALLERS, folder)
        problems = checks.find_problems(evidence)
        print(report.verdict(evidence, problems), end="\n\n")
        sink.forward(evidence.otlp_payload, {"OTEL_EXPORTER_OTLP_ENDPOINT": cluster.otlp_url})
        failures = len(problems) + _search_for_each(cluster, evidence)
        with closing(Load(cluster, evidence.otlp_payload)) as load:
            if args.measure:
                size = len(evidence.otlp_payload) / len(evidence.spans)
                print(f"The demo's {len(evidence.spans)} spans are {size:.0f} bytes each in OTLP.")
                failures += trials.measure(cluster, load, args.measure)
            if args.kill:
                failures += trials.kill_each(cluster, load)
        options.wait(cluster, args)
    return 1 if failures else 0


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m examples.demo_cluster", description=__doc__)
    add = parser.add_argument
    add("--kill", action="store_true", help="kill each server under load, and count lost spans")
    add("--measure", type=int, metavar="SPANS", help="send this many, and print what they cost")
    args = options.parse(parser, stop_after=0)
    for path in (KAFKA, OPENSEARCH):
        if not path.is_dir():
            parser.error(f"{path} is missing: run `make demo-cluster`")
    return args


def _search_for_each(cluster: Cluster, evidence: scenario.Evidence) -> int:
    """Returns the number of searches that did not find exactly the caller's chat."""
    failures = 0
    for call in evidence.calls.chats:
        caller = call.caller
        print(caller.user_id)
        for more in ({}, {"session": caller.session_id}, {"tenant": caller.tenant_id}):
            url = cluster.trace_url("front", user=caller.user_id, **more)
            is_exact = _finds_only(url, call.trace_id)
            failures += not is_exact
            label = " ".join(*more.items()) if more else "all traces"
            print(f"  {'found' if is_exact else 'FAILED':<7}{label:<17}{url}")
    print(flush=True)
    return failures


def _finds_only(url: str, trace_id: str) -> bool:
    deadline = time.monotonic() + _ARRIVAL_TIMEOUT
    while time.monotonic() < deadline:
        reply = httpx.get(url.replace("/search?", "/api/traces?"), timeout=60, trust_env=False)
        if found := reply.json()["data"]:
            return [int(each["traceID"], 16) for each in found] == [int(trace_id, 16)]
        time.sleep(0.5)
    return False


if __name__ == "__main__":
    run_main(main)
