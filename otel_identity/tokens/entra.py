"""Entra's `organizations` and `common` issuers, which stand for many tenants' issuers."""

import re
from collections.abc import Iterable

from otel_identity.errors import ConfigurationError

PLACEHOLDER = "{tenantid}"
# Another provider's realm may be named `common`, but has no such version after it.
_FOR_MANY = re.compile(r"(https?://[^/]+/)(?:organizations|common)(/v2\.0)")
_GUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"


class _AnyTenant(list[str]):
    """It holds the template. PyJWT wants a list of issuers, and only asks what is in it."""

    def __contains__(self, issuer: object) -> bool:
        pattern = _GUID.join(map(re.escape, self[0].split(PLACEHOLDER)))
        return isinstance(issuer, str) and re.fullmatch(pattern, issuer) is not None


def template_of(issuer: str) -> str | None:
    """What such an issuer's discovery document calls it. None for any other issuer."""
    match = _FOR_MANY.fullmatch(issuer)
    return f"{match[1]}{PLACEHOLDER}{match[2]}" if match else None


def issuers_of(template: str, tenants: str | Iterable[str] | None) -> list[str]:
    listed = [tenants] if isinstance(tenants, str) else list(tenants or ())
    if listed == ["*"]:
        return _AnyTenant([template])
    if not listed or not all(re.fullmatch(_GUID, str(each).lower()) for each in listed):
        raise ConfigurationError(
            "Anyone with a Microsoft account can sign in at this issuer. Pass tenants=[...] with "
            'the ids (GUIDs) of the tenants that may, or tenants="*" for all.'
        )
    return [template.replace(PLACEHOLDER, str(each).lower()) for each in listed]
