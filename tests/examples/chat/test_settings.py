import pytest

from examples.chat.settings import Settings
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
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ConfigurationError, match=name):
        Settings.from_env(ENV | {name: value})


def test_the_origin_is_spelled_as_a_browser_spells_it():
    settings = Settings.from_env(ENV | {"CHAT_URL": "https://Chat.Example:443/"})
    assert settings.origin == "https://chat.example"


def test_consent_is_asked_for_with_offline_access_unless_turned_off():
    changes = [{}, {"CHAT_OIDC_SCOPE": "openid"}, {"CHAT_OIDC_PROMPT": ""}]
    prompts = [Settings.from_env(ENV | each).provider.prompt for each in changes]
    assert prompts == ["consent", None, None]


def test_the_client_secret_is_in_no_repr():
    assert "made-up" not in repr(Settings.from_env(ENV))
