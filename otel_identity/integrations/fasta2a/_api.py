"""The public names, which need fasta2a."""

from otel_identity.integrations.fasta2a._broker import protect
from otel_identity.integrations.fasta2a._refusals import raise_for_refusal

__all__ = ["protect", "raise_for_refusal"]
