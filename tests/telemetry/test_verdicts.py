from collections import Counter

import pytest
from fastmcp import Client
from opentelemetry import metrics
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader

from otel_identity import AuthMiddleware, user_session
from otel_identity.testing import auth_headers
from tests.support.mcp_tools import make_tools
from tests.support.servers import app_with
from tests.support.tokens import BAD_TOKENS, in_baggage

_reader = InMemoryMetricReader()
metrics.set_meter_provider(MeterProvider([_reader]))


def totals():
    data = _reader.get_metrics_data()
    return Counter(
        {
            " ".join(f"{name}={value}" for name, value in point.attributes.items()): point.value
            for resource in (data.resource_metrics if data else ())
            for scope in resource.scope_metrics
            for metric in scope.metrics
            if metric.name == "otel_identity.tokens"
            for point in metric.data.data_points
        }
    )


@pytest.mark.usefixtures("instrumented")
async def test_each_request_counts_once_by_reason_and_with_no_ids(serve, client):
    app = app_with()
    app.add_middleware(AuthMiddleware)
    url, before = serve(AuthMiddleware(app)), totals()
    for headers in [
        auth_headers("alice"),
        auth_headers("bob"),
        {},
        in_baggage(BAD_TOKENS["expired"]()),
    ]:
        await client.get(url, headers=headers)
    await client.get(f"{url}/health")
    async with Client(f"{serve(make_tools().http_app())}/mcp") as tools:
        with user_session("alice", "s1"):
            await tools.read_resource("who://me")
    assert totals() - before == {
        "outcome=accepted": 3,
        "outcome=refused reason=missing": 1,
        "outcome=refused reason=expired": 1,
    }
