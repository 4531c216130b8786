"""How user and session ids are written in spans and logs."""

import hmac
import re
from urllib.parse import quote

from otel_identity import settings

NO_VALUE = "-"
REASON_ATTRIBUTE = "otel_identity.reason"
ACTORS_ATTRIBUTE = "otel_identity.actors"
FAULT_ATTRIBUTE = "otel_identity.chain_fault"
TENANT_ATTRIBUTE = "tenant.id"
CONVERSATION_ATTRIBUTE = "gen_ai.conversation.id"
# The fields on the second line are set on a record only when they have a value.
LOG_FIELDS = (
    *("user_id", "session_id", "trace_id"),
    *("user_hash", "tenant_id", "conversation_id"),
)

_PLAIN = re.compile(r"[\w.@|:/+-]{2,}")
_FIELD_BREAKERS = frozenset(" =%\"'\\")


def user_hash(user_id: str) -> str | None:
    """Return the hash that replaces the user id in telemetry, or None if no hash key is set."""
    key = settings.current().user_hash_key
    return hmac.digest(key, user_id.encode(), "sha256")[:16].hex() if key else None


def span_attributes(
    user_id: str | None, session_id: str | None, tenant_id: str | None, conversation_id: str | None
) -> dict[str, str]:
    attributes = {}
    if user_id:
        hashed = user_hash(user_id)
        attributes["user.hash" if hashed else "user.id"] = hashed or user_id
    if session_id:
        attributes["session.id"] = session_id
    if tenant_id:
        attributes[TENANT_ATTRIBUTE] = tenant_id
    if conversation_id:
        attributes[CONVERSATION_ATTRIBUTE] = conversation_id
    return attributes


def log_fields(
    user_id: str | None, session_id: str | None, tenant_id: str | None, conversation_id: str | None
) -> dict[str, str]:
    fields = {"user_id": NO_VALUE, "session_id": _escape(session_id) if session_id else NO_VALUE}
    if user_id and (hashed := user_hash(user_id)):
        # `user_id` stays, holding the hash, so that turning privacy on breaks no log format.
        fields["user_id"] = fields["user_hash"] = hashed
    elif user_id:
        fields["user_id"] = _escape(user_id)
    if tenant_id:
        fields["tenant_id"] = _escape(tenant_id)
    if conversation_id:
        fields["conversation_id"] = _escape(conversation_id)
    return fields


def _escape(value: str) -> str:
    """Percent-encode anything that could start a new line or field, or look like NO_VALUE."""
    if _PLAIN.fullmatch(value):
        return value
    if value == NO_VALUE:
        return "%2D"
    return "".join(
        char if char.isprintable() and char not in _FIELD_BREAKERS else quote(char, safe="")
        for char in value
    )
