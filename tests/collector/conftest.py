import json

import httpx
import pytest

from examples.demo_cluster.stack import KAFKA, OPENSEARCH
from examples.demo_jaeger.stack import running
from tests.support.peers import need, program


@pytest.fixture(scope="session")
def programs():
    return program("jaeger"), program("otelcol")


@pytest.fixture(scope="session")
def cluster_programs(programs):
    for each in (KAFKA, OPENSEARCH):
        need(each.is_dir(), each.name)
    return programs


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("collector")


@pytest.fixture(scope="module")
def stack(programs, data):
    """The shipped Collector, in front of the shipped Jaeger."""
    with running(*programs, data) as started:
        yield started


@pytest.fixture(scope="module")
def http():
    with httpx.Client(timeout=60, trust_env=False) as client:
        yield client


@pytest.fixture(scope="module")
def search(stack, http):
    """The traces that a search finds, through the route that the UI uses."""

    def find(service, tags):
        query = {"service": service, "tags": json.dumps(tags)}
        response = http.get(f"{stack.jaeger_url}/api/traces", params=query)
        return response.raise_for_status().json()["data"] or []

    return find
