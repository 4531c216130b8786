"""Keep an HTTP cache in the application's client from mixing users up.

Such a cache sits above the guard. It never sees the credential, so it cannot tell two users'
requests apart, and it would replay a redirect without the guard's knowing. So the guard marks those
responses with `Vary: *`, which no later request matches (RFC 9111, section 4.1).
"""

from otel_identity.wire.headers import RawHeaders

NEVER_REUSE = "*"

_OUR_HEADERS = {b"authorization", b"baggage", b"x-session-id"}


def is_for_one_caller(headers: RawHeaders, *, had_user: bool) -> bool:
    """For the response of a host that gets credentials from the guard."""
    if not _OUR_HEADERS.isdisjoint(_words(headers, b"vary")):
        return True
    return had_user and b"public" not in _words(headers, b"cache-control")


def marked(headers: RawHeaders) -> RawHeaders:
    others = [each for each in headers if each[0].lower() != b"vary"]
    return [*others, (b"Vary", NEVER_REUSE.encode())]


def _words(headers: RawHeaders, name: bytes) -> set[bytes]:
    values = (value for key, value in headers if key.lower() == name)
    return {word.strip() for value in values for word in value.lower().split(b",")}
