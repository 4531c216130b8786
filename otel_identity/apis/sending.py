"""What the adapters for HTTP clients share."""

from collections.abc import Container

from otel_identity.apis.token import Secret, TokenSourceError

LONGEST_KEPT_BODY = 4 * 1024 * 1024  # how much of a streamed body we buffer for a retry


def headers_with(token: str, given: Container[str]) -> list[tuple[str, str]]:
    headers: list[tuple[str, str]] = [("Authorization", Secret(f"Bearer {token}"))]
    if "Cache-Control" not in given:  # Most caches in a client would give the reply to any user.
        headers.append(("Cache-Control", "no-store"))
    return headers


def cannot_send_again(api: str) -> TokenSourceError:
    return TokenSourceError(
        f"{api} rejected the user's token, and this request's body cannot be read twice. Send it "
        "again, and it gets a new token."
    )
