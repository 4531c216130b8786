"""The patches that apply to the installed libraries."""

from otel_identity.extension import versions
from otel_identity.extension.declarations import distribution_of


def in_force(integration):
    return [
        patch
        for patch in integration.patches
        if (version := versions.installed(distribution_of(integration, patch)))
        and versions.is_in(version, patch.versions)
    ]
