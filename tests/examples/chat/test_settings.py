import pytest

from examples.chat.settings import Settings
from examples.demo.services.contacts import host_of
from otel_identity import ConfigurationError

ENV = {
    "CHAT_URL": "https://chat.example",
    "CHAT_AGENT_URL": "http://front.internal",
    "CHAT_OIDC_ISSUER": "https://idp.example",
    "CHAT_OIDC_CLIENT_ID": "chat",
    "CHAT_OIDC_CLIENT_SECRET": "made-up",
}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("CHAT_URL", ""),
        ("CHAT_URL", "http://chat.example"),
        ("CHAT_URL", "http://localhost.example"),
        ("CHAT_URL", "https://chat.example/app"),
        ("CHAT_AGENT_URL", ""),
        ("CHAT_AGENT_URL", "front:8000"),
        ("CHAT_JAEGER_URL", "javascript:1"),
        ("CHAT_OIDC_ISSUER", ""),
        ("CHAT_OIDC_ISSUER", "http://idp.example"),
        ("CHAT_OIDC_CLIENT_ID", ""),
        ("CHAT_OIDC_SCOPE", "profile"),
        ("CHAT_OIDC_AUTH_METHOD", "basic"),
        ("CHAT_OAUTH_TOKEN_URL", "http://idp.example/token"),
        ("CHAT_CONTACTS_URL", "http://api.example/contacts"),
        ("CHAT_CONTACTS_URL", "https://api.example:port/contacts"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ConfigurationError, match=name):
        Settings.from_env(ENV | {name: value})


def test_a_plain_provider_needs_its_three_urls_and_no_issuer():
    env = ENV | {"CHAT_OAUTH_TOKEN_URL": "https://idp.example/token"}
    with pytest.raises(ConfigurationError, match="not both"):
        Settings.from_env(env)
    with pytest.raises(ConfigurationError, match="AUTHORIZE_URL and CHAT_OAUTH_USERINFO_URL"):
        Settings.from_env(env | {"CHAT_OIDC_ISSUER": ""})


def test_the_providers_token_is_for_one_port_and_never_leaves_tls():
    urls = ["https://api.example/v1/contacts", "http://localhost/a", "http://[::1]:81/a"]
    assert [*map(host_of, urls)] == [
        "https://api.example:443",
        "http://localhost:80",
        "http://[::1]:81",
    ]


def test_the_origin_is_spelled_as_a_browser_spells_it():
    settings = Settings.from_env(ENV | {"CHAT_URL": "https://Chat.Example:443/"})
    assert settings.origin == "https://chat.example"


def test_consent_is_asked_for_with_offline_access_unless_turned_off():
    changes = [{}, {"CHAT_OIDC_SCOPE": "openid"}, {"CHAT_OIDC_PROMPT": ""}]
    prompts = [Settings.from_env(ENV | each).provider.prompt for each in changes]
    assert prompts == ["consent", None, None]


def test_the_client_secret_is_in_no_repr():
    assert "made-up" not in repr(Settings.from_env(ENV))
