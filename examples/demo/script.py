"""All the language that the scripted model understands."""

import re

_INTRODUCES_A_NOTE = re.compile(r"[^:]*?\bnotes?( down| this| that| to self)?\s*:", re.IGNORECASE)
_NOTE = re.compile(r"\bnote\b|\b(add|put|save|write)\b.*\bnotes\b", re.IGNORECASE)
_QUESTION = re.compile(
    r"\W*(please |(can|could|would|will) you )*(list|show|read|give|tell|get|what|which)\b",
    re.IGNORECASE,
)


def note_in(text: str) -> str | None:
    """The note that `text` asks to save: what follows "note:", or else all of it."""
    if match := _INTRODUCES_A_NOTE.match(text):
        return text[match.end() :].strip() or text
    return text if _NOTE.search(text) and not _QUESTION.match(text) else None


def list_asked_for(text: str) -> str | None:
    """The name of the tool that lists what `text` asks to see."""
    match = re.search(r"\b(note|contact)s?\b", text, re.IGNORECASE)
    return f"list_{match[1].lower()}s" if match and note_in(text) is None else None
