"""One Kafka node on loopback."""

import secrets
import subprocess
from pathlib import Path

from examples.demo_jaeger.stack import Server, accepts, free_ports
from examples.processes import LaunchError

_PARTITIONS = 4


class Kafka(Server):
    def __init__(self, java: Path, jars: Path, folder: Path, java_options: list[str]) -> None:
        port, controller = free_ports(2)
        self.address, self.data = f"127.0.0.1:{port}", folder / "kafka"
        self._java = [java, "-Xmx384m", *java_options, "-cp", jars / "*"]
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://127.0.0.1:{controller}",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": self.data,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "auto.create.topics.enable": "false",
        }
        file = folder / "kafka.properties"
        file.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        cluster_id = f"--cluster-id={secrets.token_hex(11)}"
        self._run("kafka.tools.StorageTool", "format", cluster_id, f"--config={file}")
        command = [*self._java, "kafka.Kafka", file]
        super().__init__("kafka", command, {}, folder, lambda: accepts(port))

    def create_topic(self, name: str) -> None:
        self._run(Path(__file__).with_name("CreateTopic.java"), self.address, name, _PARTITIONS)

    def _run(self, *arguments: object) -> None:
        command = [str(each) for each in (*self._java, *arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=180)  # noqa: S603
        if result.returncode:
            raise LaunchError(f"Kafka could not be set up.\n{result.stdout}{result.stderr}")
