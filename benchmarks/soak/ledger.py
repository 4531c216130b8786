"""What one process has counted, and the violations that it has found."""

import re
import string
import threading
from collections import Counter
from typing import Any

from benchmarks.soak.plan import Caller

# A JWT's header or payload, or an ES256 or EdDSA signature by itself. Links and proofs are JWTs.
TOKEN = re.compile(r"eyJ[\w-]{10,}|(?<![\w-])[\w-]{86}(?![\w-])", re.ASCII)
_BASE64 = (string.ascii_letters + string.digits + "_-").encode()
_ALL_ALIKE = bytes.maketrans(_BASE64, b"a" * len(_BASE64))

WRONG, LOST, LEAK, FAILED = "wrong user", "lost user", "leaked token", "failed request"
ACTORS, UNPROVEN, MEMORY = "wrong actors", "missing evidence", "memory growth"
VIOLATIONS = (WRONG, LOST, ACTORS, LEAK, FAILED, UNPROVEN, MEMORY)
_MOST_EXAMPLES = 3


class Ledger:
    def __init__(self) -> None:
        self.counts = Counter[str]()
        self.examples: dict[str, list[str]] = {}
        self._lock = threading.RLock()  # Exporters and JWKS fetches log from their own threads.

    @property
    def violations(self) -> int:
        return sum(self.counts[kind] for kind in VIOLATIONS)

    def count(self, name: str, amount: int = 1) -> None:
        with self._lock:
            self.counts[name] += amount

    def violation(self, kind: str, place: str, detail: str) -> None:
        with self._lock:
            self.counts[kind] += 1
            examples = self.examples.setdefault(f"{kind} in {place}", [])
            if len(examples) < _MOST_EXAMPLES:
                examples.append(re.sub("[^ -~]", "?", TOKEN.sub("<token>", detail)[:300]))

    def require(self, holds: object, place: str, claim: str) -> None:
        if not holds:
            self.violation(UNPROVEN, place, f"not shown: {claim}")

    def compare(self, place: str, what: str, seen: Caller, expected: Caller) -> None:
        if seen != expected:
            kind = LOST if expected[0] and not seen[0] else WRONG
            self.violation(kind, place, f"{what}: {seen}, expected {expected}")

    def search(self, place: str, text: str) -> None:
        # The pattern is slow, and can match only where one of these two is.
        may_match = "eyJ" in text or b"a" * 86 in text.encode(errors="replace").translate(
            _ALL_ALIKE
        )
        if may_match and (found := TOKEN.search(text)):
            self.violation(LEAK, place, f"{text[: found.start()][-120:]}<token>")

    def dump(self) -> dict[str, Any]:
        with self._lock:
            examples = {title: list(lines) for title, lines in self.examples.items()}
            return {"counts": dict(self.counts), "examples": examples}

    def add(self, dump: dict[str, Any]) -> None:
        with self._lock:
            self.counts.update(dump["counts"])
            for title, lines in dump["examples"].items():
                self.examples[title] = [*self.examples.get(title, []), *lines][:_MOST_EXAMPLES]
