import hmac
import logging

import pytest
from fastmcp import Client

from otel_identity import LOG_FORMAT, AuthMiddleware, ConfigurationError, instrument, user_session
from otel_identity.cli import main
from tests.support.mcp_tools import make_tools


async def test_spans_and_logs_get_a_keyed_hash_and_code_gets_the_id(
    serve, spans, caplog, monkeypatch, capsys
):
    caplog.set_level("INFO")
    monkeypatch.setenv("OTEL_IDENTITY_USER_HASH_KEY", "k" * 32)
    instrument()
    hashed = hmac.digest(b"k" * 32, b"alice", "sha256").hex()[:32]
    url = serve(AuthMiddleware(make_tools().http_app()))
    with user_session("alice", "s1"):
        async with Client(f"{url}/mcp") as tools:
            assert (await tools.call_tool("whoami")).data == "alice"
    assert {span.attributes.get("user.hash") for span in spans()} == {hashed}
    lines = [logging.Formatter(LOG_FORMAT).format(record) for record in caplog.records]
    assert f"user={hashed}" in str(lines)
    assert "alice" not in str([lines, [span.to_json() for span in spans()]])
    capsys.readouterr()
    assert (main(["hash", "alice"]), capsys.readouterr().out) == (0, f"{hashed}\n")


def test_a_short_key_would_let_anyone_guess_the_ids():
    with pytest.raises(ConfigurationError, match="keygen"):
        instrument(user_hash_key="salt")
    assert main(["hash", "alice"]) == 2
