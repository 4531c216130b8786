"""Tell A2A clients how to authenticate, in the JSON of the application's own agent card."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from otel_identity.hooks import Hook
from otel_identity.inbound.gate import AGENT_CARD_PATHS

# The extended card, over REST: A2A 1.0, 0.3 and 0.2. Each may have a prefix or a tenant before it.
_PATHS = (*AGENT_CARD_PATHS, "/extendedAgentCard", "/v1/card", "/agent/authenticatedExtendedCard")
_METHODS = ("GetExtendedAgentCard", "agent/getAuthenticatedExtendedCard")
# Changing a signed card would break its signature.
_LEFT_ALONE = ("securitySchemes", "security_schemes", "signatures")
_REQUIREMENTS = ("securityRequirements", "security_requirements", "security")
# A2A 1.0 wraps a scheme in a field of this name, where 0.3 gives it a `type`.
_TYPES = {
    "apiKeySecurityScheme": "apiKey",
    "httpAuthSecurityScheme": "http",
    "oauth2SecurityScheme": "oauth2",
    "openIdConnectSecurityScheme": "openIdConnect",
    "mtlsSecurityScheme": "mutualTLS",
}
# The leading fields of cards whose clients expect a requirement's scopes as a bare list. Behind a
# mount or a proxy, only the order of fields shows which library made a card.
CARDS_WITH_BARE_SCOPES = Hook[list[str]]()


def is_card_path(path: str) -> bool:
    return path.endswith(_PATHS)


def asks_for_card(body: bytes) -> bool:
    """Whether this is the JSON-RPC request for the extended card."""
    return b"Extended" in body and _object(body).get("method") in _METHODS


@dataclass(frozen=True)
class Declaration:
    """What one middleware adds to a card."""

    schemes: Callable[[], Mapping[str, Any]]
    required: bool

    def add_to(self, body: bytes, path: str, *, in_result: bool) -> bytes | None:
        """Return the new body, or None for no change. `in_result` means a JSON-RPC response."""
        document = _object(body)
        card = document.get("result") if in_result else document
        if not card or not isinstance(card, dict) or any(map(card.get, _LEFT_ALONE)):
            return None
        # `/v1/card` may be any application's route.
        if not (path in AGENT_CARD_PATHS or ("name" in card and "skills" in card) or in_result):
            return None
        if not (schemes := self.schemes()):
            return None
        # A 0.3 client reads only a card with a `url`, and a 1.0 parser may reject unknown fields.
        old = "url" in card
        new = not old or "supportedInterfaces" in card or "supported_interfaces" in card
        requirements = _requirements(card, list(schemes), old=old, new=new)
        card.pop("security_schemes", None)
        card["securitySchemes"] = {
            name: _scheme(_camel_case(scheme), old=old, new=new) for name, scheme in schemes.items()
        }
        if self.required and not any(map(card.get, _REQUIREMENTS)):
            card.pop("security_requirements", None)
            card.update(requirements)
        return json.dumps(document).encode()


def _requirements(
    card: dict[str, Any], names: list[str], *, old: bool, new: bool
) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if new:
        is_bare = any(list(card)[: len(start)] == start for start in CARDS_WITH_BARE_SCOPES)
        scopes: object = [] if is_bare else {"list": []}
        fields["securityRequirements"] = [{"schemes": {name: scopes}} for name in names]
    if old:
        fields["security"] = [{name: []} for name in names]
    return fields


def _scheme(given: Any, *, old: bool, new: bool) -> Any:
    """Convert a scheme from A2A 0.3 or 1.0 form to that of each version the card supports."""
    for wrapper, kind in _TYPES.items() if isinstance(given, dict) else ():
        if wrapper in given:
            fields = given[wrapper]
        elif given.get("type") == kind:
            fields = {"location" if k == "in" else k: v for k, v in given.items() if k != "type"}
        else:
            continue
        return {**({wrapper: fields} if new else {}), **(_for_0_3(kind, fields) if old else {})}
    return given


def _for_0_3(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    scheme = {"type": kind, **{"in" if k == "location" else k: v for k, v in fields.items()}}
    if kind == "oauth2":  # 0.3 requires the flows, and the scopes of each.
        flows = fields.get("flows", {})
        scheme["flows"] = {name: {"scopes": {}, **flow} for name, flow in flows.items()}
    return scheme


def _camel_case(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    renamed = {}
    for key, item in value.items():
        first, *rest = key.split("_")
        # The keys under `scopes` are scope names, not field names.
        renamed[first + "".join(map(str.title, rest))] = (
            item if key == "scopes" else _camel_case(item)
        )
    return renamed


def _object(body: bytes) -> dict[str, Any]:
    try:
        value = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
