"""Blank the token and its chain in a body, where `inject()` writes inside `trusted_peer()`."""

import re

# The second form is a form's. Without the `+`, matching keeps 100 bytes for each that it reads.
_TOKEN = re.compile(rb"(identity\.jwt(?:\.chain)?(?:=|%3[Dd]))((?:[\w.=~-]++|%7[Ee])*+)")
_NAME = b"identity.jwt="
_LONGEST_NAME = len(b"identity.jwt.chain%3D")


class Blanker:
    """Call it with each chunk of one body. The filler keeps the length that the headers state."""

    def __init__(self) -> None:
        self._before = b""

    def __call__(self, chunk: bytes) -> bytes:
        # A file is read in blocks, which may end anywhere in the token or its name.
        text, start = self._before + chunk, len(self._before)
        self._before = text[-_LONGEST_NAME:]
        blanked = None
        for match in _TOKEN.finditer(text):
            blanked = blanked or bytearray(text)
            begin, end = match.span(2)
            blanked[begin:end] = b"x" * (end - begin)
            if end == len(text):
                self._before = _NAME
        return chunk if blanked is None else bytes(memoryview(blanked)[start:])
