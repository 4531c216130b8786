"""Keep the token out of the places where other libraries record raw requests."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from otel_identity.tokens import credential_headers

REDACTED = "[REDACTED]"
_CREDENTIAL = re.compile(
    r"(identity\.jwt(?:\.chain)?\s*=\s*|\bBearer )[^\s,;'\"]+|eyJ[\w.-]{20,}", re.I
)
# For a tracer's JSON, which has source code and prompts in it too. No match has a quote or a
# backslash, so the JSON stays whole.
_IN_JSON = re.compile(
    r"(identity\.jwt(?:\.chain)? ?= ?|\b[Bb]earer )[\w.~+/=%|!:*$@-]{16,}|eyJ[\w.%-]{20,}", re.ASCII
)
_IN_QUERY = re.compile(
    r"(?<![^?&])(access_token|AWSAccessKeyId|sig|Signature|X-(?:Amz|Goog)-Signature)=[^&#]*", re.I
)
_URL_ATTRIBUTES = frozenset(["http.target", "http.url", "url.path", "url.query", "url.full"])
_OTHER_SECRET_HEADERS = ("proxy-authorization", "cookie", "set-cookie")


def scrub(text: str) -> str:
    return _CREDENTIAL.sub(lambda match: f"{match[1] or ''}{REDACTED}", text)


def scrub_json(text: str) -> str:
    def redact(match: re.Match[str]) -> str:
        # Any JSON in base64 starts as a token does, but has no dot.
        is_credential = match[1] or "." in match[0] or "%" in match[0]
        return f"{match[1] or ''}{REDACTED}" if is_credential else match[0]

    return _IN_JSON.sub(redact, text)


def scrub_url(url: str) -> str:
    if "eyJ" not in url and "=" not in url:  # The searches are far slower.
        return url
    return scrub_json(_IN_QUERY.sub(r"\1=REDACTED", url))


def scrubbed_urls(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Return the URL attributes that hold a credential, redacted. OpenTelemetry misses some."""
    changed = {}
    for name in _URL_ATTRIBUTES.intersection(attributes):
        if isinstance(url := attributes[name], str) and (scrubbed := scrub_url(url)) != url:
            changed[name] = scrubbed
    return changed


def without_credentials(sanitize: Callable[[Any, str, str], str]) -> Callable[..., str]:
    """Redact credentials in the headers that any instrumentation captures on spans."""

    def wrapper(self: Any, header: str, value: str) -> str:
        if header.lower() in (*credential_headers.names, *_OTHER_SECRET_HEADERS):
            return REDACTED
        return scrub(sanitize(self, header, value))

    return wrapper
