"""One OpenSearch node on loopback."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx

from examples.demo_jaeger.stack import Server, free_ports

SPANS = "otel-identity-jaeger-span-*"
_UNPRIVILEGED = 65534


class OpenSearch(Server):
    """`prefix` is its conda environment. It runs from a copy in `folder`, an empty one of its own.

    It writes beside its program. It also refuses to run as root, and the user that it then runs
    as may not be able to reach `prefix`.
    """

    def __init__(
        self, prefix: Path, folder: Path, log_folder: Path, java_options: list[str]
    ) -> None:
        port, transport = free_ports(2)
        self.url, home = f"http://127.0.0.1:{port}", folder / "libexec/opensearch"
        for part in ("lib", "libexec/opensearch"):
            shutil.copytree(prefix / part, folder / part, symlinks=True, copy_function=_link)
        for empty in (home / "plugins", home / "extensions", folder / "tmp"):
            empty.mkdir(exist_ok=True)
        settings = {
            "discovery.type": "single-node",
            "network.host": "127.0.0.1",
            "http.port": port,
            "transport.port": transport,
            "cluster.routing.allocation.disk.threshold_enabled": "false",
        }
        command = [home / "bin/opensearch", *(f"-E{k}={v}" for k, v in settings.items())]
        if os.geteuid() == 0:
            for each, _, _ in os.walk(folder):
                os.chown(each, _UNPRIVILEGED, _UNPRIVILEGED)
            ids = (f"--reuid={_UNPRIVILEGED}", f"--regid={_UNPRIVILEGED}", "--clear-groups")
            command = ["setpriv", *ids, *command]
        env = {
            "PATH": os.defpath,
            "OPENSEARCH_JAVA_HOME": str(folder / "lib/jvm"),
            "OPENSEARCH_JAVA_OPTS": " ".join(["-Xms512m", "-Xmx512m", *java_options]),
            "OPENSEARCH_TMPDIR": str(folder / "tmp"),
        }
        super().__init__("opensearch", command, env, log_folder, self._is_ready, cwd=folder)

    def ask(self, method: str, path: str, body: object = None) -> Any:
        reply = httpx.request(method, f"{self.url}/{path}", json=body, timeout=90, trust_env=False)
        return reply.raise_for_status().json()

    def span_counts(self) -> Iterator[tuple[str, int]]:
        """The id of each stored span, and how many copies there are."""
        self.ask("POST", f"{SPANS}/_refresh")
        page: dict[str, Any] = {"size": 20000, "sources": [{"id": {"terms": {"field": "spanID"}}}]}
        while True:
            query = {"size": 0, "aggs": {"ids": {"composite": page}}}
            found = self.ask("POST", f"{SPANS}/_search", query).get("aggregations", {}).get("ids")
            if not (found and found["buckets"]):
                return
            yield from ((each["key"]["id"], each["doc_count"]) for each in found["buckets"])
            page["after"] = found["after_key"]

    def _is_ready(self) -> bool:
        try:
            return self.ask("GET", "_cluster/health")["status"] != "red"
        except httpx.HTTPError:
            return False


def _link(source: str, target: str) -> None:
    """A hard link where that works, and where any user may read the file."""
    if Path(source).stat().st_mode & stat.S_IROTH:
        with suppress(OSError):
            return os.link(source, target)
    shutil.copyfile(source, target)
    return Path(target).chmod(0o755)
