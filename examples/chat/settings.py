"""The chat's settings, from the environment. README.md lists them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from otel_identity import ConfigurationError

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
_AUTH_METHODS = ("client_secret_basic", "client_secret_post")
_PLAIN_URLS = {
    "authorization_endpoint": "CHAT_OAUTH_AUTHORIZE_URL",
    "token_endpoint": "CHAT_OAUTH_TOKEN_URL",
    "userinfo_endpoint": "CHAT_OAUTH_USERINFO_URL",
}
PROVIDER_VARIABLES = ("CHAT_OIDC_ISSUER", *_PLAIN_URLS.values())
"""Any of these names a provider."""


@dataclass(frozen=True)
class ProviderSettings:
    issuer: str
    """Whose users the sessions hold. A plain OAuth 2 provider goes by its user-info URL."""
    client_id: str
    client_secret: str | None = field(repr=False)
    scope: str
    prompt: str | None
    user_claim: str
    auth_method: str | None = None
    plain_endpoints: Mapping[str, str] | None = None
    """A plain OAuth 2 provider's URLs, under the names that discovery would give them."""

    def split(self, scope: str) -> list[str]:
        # Some plain providers put commas between scopes.
        return (scope.replace(",", " ") if self.plain_endpoints else scope).split()

    @property
    def scopes(self) -> list[str]:
        return self.split(self.scope)


@dataclass(frozen=True)
class Settings:
    origin: str
    """Where browsers reach the chat, spelled as they spell it in `Origin`."""
    agent_url: str
    database: Path
    jaeger_url: str | None
    provider: ProviderSettings | None
    contacts_url: str | None = None

    @classmethod
    def from_env(cls, env: Mapping[str, str] = os.environ) -> Self:
        return cls(
            origin=_origin(_required(env, "CHAT_URL", "the address that people open")),
            agent_url=_url("CHAT_AGENT_URL", _required(env, "CHAT_AGENT_URL", "the agent's URL")),
            database=Path(env.get("CHAT_DATABASE") or "data/chat/sessions.sqlite3"),
            jaeger_url=_url("CHAT_JAEGER_URL", env.get("CHAT_JAEGER_URL", "")) or None,
            provider=_provider(env),
            contacts_url=_private_url(env, "CHAT_CONTACTS_URL"),
        )


def is_private_channel(url: object) -> bool:
    """Whether a secret sent to `url` is safe on its way: by TLS, or by not leaving the machine."""
    if not isinstance(url, str):
        return False
    try:
        parts = urlsplit(url)
        _ = parts.port
    except ValueError:
        return False
    if parts.scheme == "http":
        return parts.hostname in _LOOPBACK
    return parts.scheme == "https" and bool(parts.hostname)


def _required(env: Mapping[str, str], name: str, meaning: str) -> str:
    if value := env.get(name):
        return value
    raise ConfigurationError(f"Set {name} to {meaning}.")


def _origin(url: str) -> str:
    if not is_private_channel(url):
        raise ConfigurationError("CHAT_URL must start with https://, or be http:// on localhost.")
    parts = urlsplit(url)
    if parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc:
        raise ConfigurationError("CHAT_URL must be a scheme, a host and perhaps a port: no path.")
    return f"{parts.scheme}://{parts.netloc.lower().removesuffix(_DEFAULT_PORTS[parts.scheme])}"


def _url(name: str, url: str) -> str:
    if url and not url.startswith(("http://", "https://")):
        raise ConfigurationError(f"{name} must start with http:// or https://.")
    return url.rstrip("/")


def _private_url(env: Mapping[str, str], name: str) -> str | None:
    url = env.get(name)
    if url and not is_private_channel(url):
        raise ConfigurationError(f"{name} must start with https://, or be http:// on localhost.")
    return url or None


def _provider(env: Mapping[str, str]) -> ProviderSettings | None:
    if not any(env.get(name) for name in (*PROVIDER_VARIABLES, "CHAT_OIDC_CLIENT_ID")):
        return None
    if plain := _plain_endpoints(env):
        issuer, scope = plain["userinfo_endpoint"], env.get("CHAT_OIDC_SCOPE", "")
    else:
        issuer = _required(env, "CHAT_OIDC_ISSUER", "the provider's issuer URL")
        _private_url(env, "CHAT_OIDC_ISSUER")
        scope = env.get("CHAT_OIDC_SCOPE") or "openid profile offline_access"
        if "openid" not in scope.split():
            raise ConfigurationError("CHAT_OIDC_SCOPE must include openid.")
    auth_method = env.get("CHAT_OIDC_AUTH_METHOD") or None
    if auth_method not in (None, *_AUTH_METHODS):
        raise ConfigurationError(f"CHAT_OIDC_AUTH_METHOD must be {' or '.join(_AUTH_METHODS)}.")
    # OpenID Connect lets a provider ignore offline_access unless consent is asked for.
    usual_prompt = "consent" if "offline_access" in scope.split() else None
    return ProviderSettings(
        issuer=issuer,
        client_id=_required(env, "CHAT_OIDC_CLIENT_ID", "the id that the provider gave the chat"),
        client_secret=env.get("CHAT_OIDC_CLIENT_SECRET") or None,
        scope=scope,
        prompt=env.get("CHAT_OIDC_PROMPT", usual_prompt) or None,
        user_claim=env.get("CHAT_OIDC_USER_CLAIM") or "sub",
        auth_method=auth_method,
        plain_endpoints=plain,
    )


def _plain_endpoints(env: Mapping[str, str]) -> dict[str, str] | None:
    names = _PLAIN_URLS | {"revocation_endpoint": "CHAT_OAUTH_REVOKE_URL"}
    urls = {key: url for key, name in names.items() if (url := _private_url(env, name))}
    if not urls:
        return None
    if env.get("CHAT_OIDC_ISSUER"):
        raise ConfigurationError(
            "Set CHAT_OIDC_ISSUER for OpenID Connect, or the CHAT_OAUTH_* URLs for plain OAuth 2, "
            "but not both."
        )
    if missing := [name for key, name in _PLAIN_URLS.items() if key not in urls]:
        raise ConfigurationError(f"A plain OAuth 2 provider also needs {' and '.join(missing)}.")
    return urls
