"""Blank out a token and chain that `inject()` wrote into a body inside `trusted_peer()`."""

import re

# `%3D` and `%7E` occur in form-encoded bodies. Without the possessive `+`, matching would use 100
# bytes of memory for each byte read.
_TOKEN = re.compile(rb"(identity\.jwt(?:\.chain)?(?:=|%3[Dd]))((?:[\w.=~-]++|%7[Ee])*+)")
_NAME = b"identity.jwt="
_LONGEST_NAME = len(b"identity.jwt.chain%3D")


class Blanker:
    """Blanks the token in each successive chunk of one body, without changing its length."""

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
