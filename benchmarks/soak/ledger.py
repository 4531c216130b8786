"""What one process has counted, and the violations that it has found."""

import re
import threading
from collections import Counter
from typing import Any

from benchmarks.soak.plan import Caller

# A JWT's header or payload, or an ES256 signature by itself.
TOKEN = re.compile(r"eyJ[\w-]{10,}|(?<![\w-])[\w-]{86}(?![\w-])", re.ASCII)

WRONG, LOST, LEAK, FAILED = "wrong user", "lost user", "leaked token", "failed request"
UNPROVEN, MEMORY = "missing evidence", "memory growth"
VIOLATIONS = (WRONG, LOST, LEAK, FAILED, UNPROVEN, MEMORY)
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
        if found := TOKEN.search(text):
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
