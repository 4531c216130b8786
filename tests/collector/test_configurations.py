"""What can be checked with no container engine."""

import json
import re
import select
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from examples.demo_jaeger.stack import running
from tests.support.peers import ROOT, program
from tests.support.servers import listener

FOLDER = ROOT / "collector"
COMPOSE = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]
SETUPS = {
    "collector": ("otelcol", "collector.yaml"),
    "jaeger": ("jaeger", "jaeger.yaml"),
    "cluster collector": ("otelcol", "collector.yaml", "cluster/collector.yaml"),
    "cluster jaeger": ("jaeger", "cluster/jaeger.yaml"),
}


def validate(name, *files, env):
    command = [program(name), "validate", *(f"--config={FOLDER / file}" for file in files)]
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)
def test_each_configuration_is_valid_and_validating_connects_nowhere(setup, tmp_path):
    with listener() as stand_in:
        host = f"127.0.0.1:{stand_in.getsockname()[1]}"
        env = {"KAFKA_BROKERS": f"[{host}, {host}]", "OPENSEARCH_URLS": f"[http://{host}]"}
        validate(*setup, env={**env, "JAEGER_OTLP": host, "COLLECTOR_DATA": str(tmp_path)})
        assert select.select([stand_in], [], [], 0)[0] == []


@pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)
def test_every_default_address_is_loopback(setup):
    text = (FOLDER / setup[-1]).read_text()
    addresses = re.findall(r"^ *(?:endpoint|brokers|server_urls): (.*)", text, re.MULTILINE)
    assert addresses
    assert [each for each in addresses if not re.search(r":-\[?(http://)?127.0.0.1:", each)] == []


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize(("name", "count"), [("collector", 2), ("jaeger", 3)])
def test_nothing_listens_but_the_configured_loopback_ports(stack, name, count):
    process = Path(f"/proc/{stack.servers[name].child.process.pid}")
    own = set()
    for descriptor in (process / "fd").iterdir():
        with suppress(FileNotFoundError):
            own.add(str(descriptor.readlink()))
    tables = process.glob("net/tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    listening = {row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own}
    assert [address.split(":")[0] for address in listening] == ["0100007F"] * count


def test_docker_compose_accepts_the_file():
    command = [program("docker-compose"), "-f", FOLDER / "compose.yaml", "config", "--format=json"]
    result = subprocess.run(command, env={}, capture_output=True, check=True, timeout=120)
    services = json.loads(result.stdout)["services"]
    assert {port["host_ip"] for each in services.values() for port in each["ports"]} == {
        "127.0.0.1"
    }
    assert result.stderr == b""


def test_jaeger_does_not_trace_itself(programs, http, tmp_path):
    with listener() as stand_in:
        url = f"http://127.0.0.1:{stand_in.getsockname()[1]}"
        with running(*programs, tmp_path, {"OTEL_EXPORTER_OTLP_ENDPOINT": url}) as stack:
            http.get(f"{stack.jaeger_url}/api/services").raise_for_status()
        assert select.select([stand_in], [], [], 0)[0] == []  # It would export as it stops.


def test_compose_publishes_on_loopback_and_never_jaegers_unmasked_way_in():
    ports = [port for service in COMPOSE.values() for port in service["ports"]]
    assert ports == [f"127.0.0.1:{port}:{port}" for port in (4317, 4318, 16686)]


@pytest.mark.parametrize("name", COMPOSE)
def test_compose_mounts_files_that_exist_and_sets_variables_that_are_read(name):
    service = COMPOSE[name]
    mounts = {each.split(":")[1]: each.split(":")[0] for each in service["volumes"]}
    assert all((FOLDER / path).is_file() for path in mounts.values() if path.startswith("."))
    config = (FOLDER / mounts[service["command"][-1]]).read_text()
    assert set(service["environment"]) <= set(re.findall(r"\$\{env:(\w+)", config))


def test_compose_pins_the_versions_that_are_tested():
    def pinned(name, module):
        return re.search(rf"{module} v(\S+)", (FOLDER / f"build/{name}/go.mod").read_text())[1]

    assert COMPOSE["collector"]["image"].endswith(":" + pinned("otelcol", "collector/otelcol"))
    # Jaeger 2.12 is released from the Go module's v1.75.
    assert pinned("jaeger", "jaegertracing/jaeger") == "1.75.0"
    assert COMPOSE["jaeger"]["image"].endswith(":2.12.0")
