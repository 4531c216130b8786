"""Entra's `organizations` and `common` issuers, which stand for many tenants' issuers."""

import re
from collections.abc import Iterable

from otel_identity.errors import ConfigurationError

PLACEHOLDER = "{tenantid}"
# Other providers may have a realm named `common`, but `/v2.0` does not follow it.
_FOR_MANY = re.compile(r"(https?://[^/]+/)(?:organizations|common)(/v2\.0)")
_GUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"


class _AnyTenant(list[str]):
    """A list of one template that matches any tenant's issuer. PyJWT only tests it with `in`."""

    def __contains__(self, issuer: object) -> bool:
        pattern = _GUID.join(map(re.escape, self[0].split(PLACEHOLDER)))
        return isinstance(issuer, str) and re.fullmatch(pattern, issuer) is not None


def template_of(issuer: str) -> str | None:
    """Return the `{tenantid}` template of a multi-tenant Entra issuer, or None for any other."""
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
