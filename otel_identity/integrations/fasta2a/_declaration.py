"""fasta2a needs no patch: the application wraps its storage and its broker."""

from typing import Any

from otel_identity.errors import RefusalError
from otel_identity.extension import Integration
from otel_identity.extension.declarations import one_step
from otel_identity.integrations._lookup import is_instance
from otel_identity.wire import last_responses, refusals

OLDEST = "1.0"


def _read_refusal(error: Any) -> RefusalError | None:
    """Read a refusal from the guard's last response, because fasta2a's error names no host."""
    if not is_instance(error, "fasta2a.client", "UnexpectedResponseError"):
        return None
    responses = last_responses.current.get()
    if responses and (last := responses.error) and last.listed and last.status == error.status_code:
        return refusals.from_response(last.status, last.challenge)
    return None


INTEGRATIONS = [
    Integration(
        "fasta2a",
        distribution="fasta2a",
        tested=f">={OLDEST},<2.2",
        read_refusal=_read_refusal,
        doctor=one_step("framework", "call protect(storage, broker)", "libraries/a2a")._replace(
            oldest=OLDEST
        ),
    )
]
