"""What every service answers: a text, and who each hop behind it saw."""

from typing import Self

from pydantic import BaseModel

from otel_identity import get_session_id, get_user_id


class Hop(BaseModel):
    service: str
    user_id: str | None
    session_id: str | None

    @classmethod
    def here(cls, service: str) -> Self:
        return cls(service=service, user_id=get_user_id(), session_id=get_session_id())


class Reply(BaseModel):
    answer: str
    hops: list[Hop]
