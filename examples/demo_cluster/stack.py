"""Run the configurations in collector/cluster/ on loopback, for the length of a `with` block."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from examples.demo_cluster.kafka import Kafka
from examples.demo_cluster.opensearch import OpenSearch
from examples.demo_jaeger.stack import Server, Stack, collector, jaeger
from examples.processes import ROOT

KAFKA, OPENSEARCH = ROOT / ".tools/kafka", ROOT / ".tools/opensearch"
_TOPIC = "otlp_spans"
_PASSED_ON = ("KAFKA_COMMIT_INTERVAL", "COLLECTOR_QUEUE_SPANS")


@dataclass(frozen=True)
class Cluster(Stack):
    kafka: Kafka
    opensearch: OpenSearch
    second_jaeger: Server


@contextmanager
def running(
    jaeger_path: str | Path, otelcol_path: str | Path, folder: Path, *, full_speed: bool = False
) -> Iterator[Cluster]:
    """The programs' own output goes in `folder`."""
    # Java's optimising compiler costs a short run more than it saves.
    options = [] if full_speed else ["-XX:TieredStopAtLevel=1"]
    with ExitStack() as held:
        home = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="opensearch-")))
        store = held.enter_context(OpenSearch(OPENSEARCH, home, folder, options))
        kafka = held.enter_context(Kafka(OPENSEARCH / "lib/jvm/bin/java", KAFKA, folder, options))
        kafka.wait_until_ready()
        kafka.create_topic(_TOPIC)
        store.wait_until_ready()
        env = {"KAFKA_BROKERS": f"[{kafka.address}]", "OPENSEARCH_URLS": f"[{store.url}]"}
        env |= {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
        config = "cluster/jaeger.yaml"
        first, jaeger_url, _ = jaeger(held, jaeger_path, config, env, folder)
        second, *_ = jaeger(held, jaeger_path, config, env, folder, "second jaeger")
        configs = ("collector.yaml", "cluster/collector.yaml")
        front, otlp_url = collector(held, otelcol_path, configs, env, folder)
        servers = (front, kafka, first, second, store)
        yield Cluster(otlp_url, jaeger_url, {s.name: s for s in servers}, kafka, store, second)
