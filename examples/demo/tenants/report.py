"""Put the evidence into words, and hold it against what should have happened."""

from collections.abc import Iterator, Sequence

from examples.demo.checks import token_recorded
from examples.demo.logs import audit_records
from examples.demo.report import audit_table
from examples.demo.tenants.scenario import NOTES, Evidence

INTRODUCTION = "edge → agent → notes (FastMCP)\n"


def render(evidence: Evidence) -> str:
    tool_calls = [each for each in audit_records(evidence.logs) if each["event"] == "tool_call"]
    sections = [
        [
            f"{evidence.user_id} takes notes in two tenants",
            *(
                f"in {tenant:<7} {note!r:<18} → {answer.text!r}"
                for (tenant, note), answer in zip(NOTES, evidence.notes, strict=True)
            ),
            *map(str, evidence.files),
        ],
        [
            f"{evidence.user_id} starts a long export in acme, and signs out there",
            f"the tool stopped {evidence.stopped_after:.1f} s later, and the agent answered "
            f"{evidence.export.status_code}",
            f"the sign-in at globex goes on → {evidence.other_session.text!r}",
        ],
        ["The audit records of the tool calls", *audit_table(tool_calls)],
    ]
    return "\n\n".join("\n  ".join(section) for section in sections)


def find_problems(evidence: Evidence) -> Iterator[str]:
    for number, ((tenant, _), answer) in enumerate(zip(NOTES, evidence.notes, strict=True), 1):
        expected = "; ".join(note for owner, note in NOTES[:number] if owner == tenant)
        if answer.text != expected:
            yield f"the notes in {tenant} were {answer.text!r}, not {expected!r}"
    if evidence.export.status_code != 401:
        yield f"after the sign-out, the export got {evidence.export.status_code}, not 401"
    if not evidence.other_session.is_success:
        yield "the sign-out ended the other session too"
    refused = (each for each in audit_records(evidence.logs) if each["reason"] == "revoked")
    if ("export", "acme") not in [(each["target"], each["tenant_id"]) for each in refused]:
        yield "no audit record says that the export was refused"
    yield from token_recorded(evidence.otlp_payload, evidence.logs)


def verdict(problems: Sequence[str]) -> str:
    if problems:
        return "\n  ".join(["FAILED", *problems])
    return "OK: each tenant had its own notes, and the sign-out stopped the running tool."
