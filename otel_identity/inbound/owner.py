"""The name under which an A2A server stores a user's tasks. A stored format."""

import hashlib


def owner_of(user_id: str | None) -> str:
    """A hash has a fixed length and no case, so no database column can cut it short or fold it.

    Nor can it be a server's name for an anonymous caller, such as `A2A_USER_<context id>`.
    """
    if user_id is None:
        return "u1.nobody"
    return f"u1.{hashlib.sha256(user_id.encode()).hexdigest()[:32]}"
