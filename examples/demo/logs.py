"""Read back the lines that the processes wrote in LOG_FORMAT."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

_LINE = re.compile(
    r"^\S+ (?P<time>\S+) (?P<level>[A-Z]+) sid=(?P<sid>\S+) user=(?P<user>\S+) "
    r"trace=(?P<trace_id>\S+) (?P<logger>\S+): (?P<message>.*)$",
    re.MULTILINE,
)
_AUDIT_RECORD = re.compile(r'(?:^|otel_identity\.audit: )(\{"time":.*)$', re.MULTILINE)


@dataclass(frozen=True)
class LogLine:
    service: str
    time: str
    level: str
    sid: str
    user: str
    trace_id: str
    logger: str
    message: str

    @property
    def who(self) -> tuple[str, str]:
        return unquote(self.user), unquote(self.sid)


def read_logs(log_dir: Path) -> dict[str, str]:
    return {path.stem: path.read_text(errors="replace") for path in log_dir.glob("*.log")}


def parse_logs(logs: dict[str, str]) -> list[LogLine]:
    lines = [
        LogLine(service, **match.groupdict())
        for service, text in logs.items()
        for match in _LINE.finditer(text)
    ]
    return sorted(lines, key=lambda line: line.time)


def audit_records(logs: dict[str, str]) -> list[dict[str, Any]]:
    """With no handler for it, a record is a line of its own. Otherwise it ends a log line."""
    found = (each for text in logs.values() for each in _AUDIT_RECORD.findall(text))
    return sorted(map(json.loads, found), key=lambda record: record["time"])
