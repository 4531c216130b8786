"""No token for an external API reaches a tracer, in a call that works or in one that fails."""

import secrets
import sys
from pathlib import Path

import pytest
from starlette.responses import Response

from tests.support.processes import child
from tests.support.servers import free_port


@pytest.mark.parametrize("tracer", ["sentry", "datadog", "langfuse"])
def test_an_api_token_is_not_recorded(tracer, sink, serve):
    secret, got = secrets.token_hex(16), []

    async def api(scope, receive, send):
        got.append(dict(scope["headers"])[b"authorization"].decode())
        await Response(status_code=int(scope["path"][1:]))(scope, receive, send)

    urls = serve(api, lifespan="off"), f"http://127.0.0.1:{free_port()}"
    env = {**sink.environment(tracer), "API_TOKEN": f"7|{secret}"}
    program = Path(__file__).with_name("api_calls.py")
    with child(sys.executable, program, tracer, *urls, env=env) as process:
        assert process.wait(120) == 0, process.output()
    assert got == [f"Bearer 7|{secret}"] * 6
    assert "call_the_api" in sink.text
    assert secret not in sink.text
