import pytest

from otel_identity import ConfigurationError, instrument
from otel_identity.hosts import HostList

HOSTS = HostList("hosts", ["Tools", "api.example:8443", "*.agents.internal", "::1", "[fd00::2]:81"])


@pytest.mark.parametrize(
    ("host", "port", "listed"),
    [
        ("tools", 80, True),
        ("TOOLS.", 9, True),
        ("tools.evil.example", 80, False),
        ("api.example", 8443, True),
        ("api.example", 443, False),
        ("a.agents.internal", 80, True),
        ("a.b.agents.internal", 80, True),
        ("agents.internal", 80, False),
        (".agents.internal", 80, False),
        ("evilagents.internal", 80, False),
        ("a.agents.internal.evil.example", 80, False),
        ("0:0:0:0:0:0:0:1", 80, True),
        ("fd00::2", 81, True),
        ("fd00::2", 80, False),
        ("fd00::3%.agents.internal", 80, False),
    ],
)
def test_matching(host, port, listed):
    assert HOSTS.matches(host, port) is listed


@pytest.mark.parametrize("scheme", ["https", "wss", "http", "ws", "grpc", ""])
def test_an_entry_with_https_matches_only_over_tls(scheme):
    hosts = HostList("hosts", ["https://a", "HTTPS://*.b:8443", "https://[::1]", "c"])
    for host, port in [("a", 443), ("a", 80), ("x.b", 8443), ("::1", 1)]:
        assert hosts.matches(host, port, scheme) is (scheme in ("https", "wss"))
    assert not hosts.matches("x.b", 443, scheme)
    assert hosts.matches("c", 80, scheme)


@pytest.mark.parametrize("entry", ["https://", "https://a/b", "https://u@a", "https://https://a"])
def test_https_excuses_nothing_else(entry):
    test_a_bad_entry_fails_at_start_up(entry)


@pytest.mark.parametrize(
    "entry", ["*", "*.", "http://a", "a/b", "a:0", "a:99999", "a*.b", "*.0.1", "u@a", "é.example"]
)
def test_a_bad_entry_fails_at_start_up(entry):
    with pytest.raises(ConfigurationError, match=r"trusted_hosts has the entry .* Write `host`"):
        instrument(trusted_hosts=[entry])


@pytest.mark.parametrize("url", ["http://me:hunter2@a/b", "http://a/b?key=hunter2", "a#hunter2"])
def test_the_error_shows_no_secret_of_a_pasted_url(url):
    with pytest.raises(ConfigurationError, match="has the entry") as caught:
        instrument(trusted_hosts=[url])
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("setting", ["JWT_JWKS_URL", "OTEL_IDENTITY_SERVICES"])
def test_a_url_that_we_would_fetch_may_hold_no_password(setting, monkeypatch):
    if setting == "OTEL_IDENTITY_SERVICES":
        monkeypatch.setenv("OTEL_IDENTITY_DELEGATION", "record")
    monkeypatch.setenv(setting, "http://me:hunter2@127.0.0.1:9/keys")
    with pytest.raises(ConfigurationError, match=f"{setting}.* no user or password") as caught:
        instrument()
    assert "hunter2" not in str(caught.value)
