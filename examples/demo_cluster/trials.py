"""Kill each part of the cluster under load, and measure what a span costs."""

import time
from pathlib import Path

from examples.demo_cluster.load import Load
from examples.demo_cluster.opensearch import SPANS
from examples.demo_cluster.stack import Cluster

_EVERY, _OUTAGE = 0.5, 5


def kill_each(cluster: Cluster, load: Load) -> int:
    """Returns the number of spans that were lost."""
    print(f"{'KILLED':<14}{'DOWN':>6}{'SENT':>9}{'LOST':>7}{'STORED TWICE':>14}")
    lost = 0
    for server in (cluster.second_jaeger, cluster.opensearch, cluster.kafka):
        with load.flowing(_EVERY):
            time.sleep(3)
            server.child.kill()
            killed_at = time.monotonic()
            time.sleep(_OUTAGE)
            server.start_again()
            down = time.monotonic() - killed_at
            time.sleep(2)
        count = load.count()
        lost += count.lost
        row = f"{server.name:<14}{down:>4.0f} s{count.sent:>9,}{count.lost:>7,}"
        print(f"{row}{count.stored_twice:>14,}", flush=True)
    return lost


def measure(cluster: Cluster, load: Load, spans: int) -> int:
    """Returns the number of spans that were lost."""
    before, start = _costs(cluster), time.monotonic()
    while len(load.sent) < spans:
        load.send_copy()
    count, seconds = load.count(), time.monotonic() - start
    print(f"{count.sent:,} spans sent, {count.lost} lost, {count.sent / seconds:,.0f} a second")
    for name, cost in _costs(cluster).items():
        print(f"  {name:<38}{(cost - before[name]) / count.sent:>8,.0f} a span")
    for name, server in cluster.servers.items():
        status = Path(f"/proc/{server.child.process.pid}/status").read_text()
        kilobytes = int(status.partition("VmHWM:")[2].split()[0])
        print(f"  {name + ', memory at most':<38}{kilobytes / 1024:>8,.0f} MB")
    return count.lost


def _costs(cluster: Cluster) -> dict[str, float]:
    """Totals so far. The processor times come from Linux's /proc."""
    costs: dict[str, float] = {}
    for name, server in cluster.servers.items():
        fields = Path(f"/proc/{server.child.process.pid}/stat").read_text().rpartition(")")[2]
        costs[f"{name}, µs of processor time"] = sum(map(int, fields.split()[11:13])) * 10_000
    logs = cluster.kafka.data.glob("otlp_spans-*/*.log")
    costs["kafka, bytes on disk"] = sum(each.stat().st_size for each in logs)
    cluster.opensearch.ask("POST", f"{SPANS}/_flush")
    stats = cluster.opensearch.ask("GET", f"{SPANS}/_stats/store")
    costs["opensearch, bytes on disk"] = stats["_all"]["primaries"]["store"]["size_in_bytes"]
    return costs
