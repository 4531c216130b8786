"""Put the evidence into words."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

from examples.demo import tree
from examples.demo.checks import has_token
from examples.demo.client import Call
from examples.demo.logs import audit_records
from examples.demo.scenario import Evidence


def render(evidence: Evidence) -> str:
    sections = [
        *(_trace(evidence, call) for call in evidence.calls.chats),
        _log_lines(evidence, evidence.calls.chats[0]),
        _audit(evidence),
        _workspaces(evidence),
        _forged(evidence),
        _untrusted(evidence),
    ]
    return "\n\n".join("\n  ".join(section) for section in sections)


def verdict(evidence: Evidence, problems: Sequence[str]) -> str:
    if problems:
        return "\n  ".join(["FAILED", *problems])
    chats = evidence.calls.chats
    hops = sum(len(call.reply.hops) for call in chats if call.reply)
    spans = sum(len(evidence.spans_of(call)) for call in chats)
    lines = sum(len(evidence.lines_of(call)) for call in chats)
    return (
        f"OK: all {hops} hops, {spans} spans and {lines} log lines had the right user and session."
        " None held a token."
    )


def _trace(evidence: Evidence, call: Call) -> Iterator[str]:
    answer = call.reply.answer if call.reply else _status(call)
    yield f"{call.caller.user_id}: {call.caller.text!r} → {answer!r}"
    spans = evidence.spans_of(call)
    rows = [
        (span.service, label, *(each or "-" for each in span.who))
        for label, span in tree.draw(spans)
    ]
    yield from _table([("SERVICE", "SPAN", "USER", "SESSION"), *rows])
    yield f"trace {call.trace_id}: {len(spans)} spans, {len(spans) - len(rows)} folded"


def _log_lines(evidence: Evidence, call: Call) -> Iterator[str]:
    lines = [line for line in evidence.log_lines if line.who[1] == call.caller.session_id]
    own = [line for line in lines if line.logger == line.service]
    yield f"One session in every service's log ({len(lines) - len(own)} library lines folded)"
    yield from _table(
        [
            (line.service, line.time, f"sid={line.sid} user={line.user}", line.message)
            for line in own
        ]
    )


def _audit(evidence: Evidence) -> Iterator[str]:
    records, traces = audit_records(evidence.logs), (evidence.calls.chats[0], evidence.calls.forged)
    shown = [
        record
        for call in traces
        for record in records
        if record["trace_id"] == call.trace_id
        and (record["event"] == "tool_call" or record["service"] == "front")
    ]
    yield f"Some of the {len(records)} audit records, which are lines of JSON"
    yield from audit_table(shown)


def audit_table(records: Sequence[Mapping[str, object]]) -> Iterator[str]:
    names = "service", "event", "target", "user_id", "tenant_id", "outcome", "reason"
    rows = [[str(record[name] or "-") for name in names] for record in records]
    return _table([[name.removesuffix("_id").upper() for name in names], *rows])


def _workspaces(evidence: Evidence) -> Iterator[str]:
    yield "Workspaces" if evidence.files else "The workspaces are empty"
    yield from _table([(str(path), repr(text.strip())) for path, text in evidence.files.items()])


def _forged(evidence: Evidence) -> Iterator[str]:
    call = evidence.calls.forged
    yield f"A forged token: it names {call.caller.user_id}, but another key signed it"
    yield f"front answered  {_status(call)}"
    yield f"its span says   otel_identity.reason={evidence.reason_for(call)}"


def _untrusted(evidence: Evidence) -> Iterator[str]:
    call, got = evidence.calls.untrusted, evidence.untrusted_got
    outcome = "A TOKEN" if has_token(repr(got)) else "no token"
    yield f"An untrusted host, called as {call.caller.user_id}, got {outcome}"
    for name in ("traceparent", "baggage"):
        value = got.headers.get(name, "-")
        yield f"{name}: {'<withheld: it holds a token>' if has_token(value) else value}"
    for line in evidence.lines_of(call):
        if line.logger == "otel_identity":
            yield from textwrap.wrap(f"{line.level} {line.message}", 96, subsequent_indent="  ")


def _status(call: Call) -> str:
    return f"{call.response.status_code} {call.response.text}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
