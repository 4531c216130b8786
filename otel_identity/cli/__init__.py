"""The `otel-identity` command."""

import argparse
import sys
from collections.abc import Sequence

from otel_identity.cli import (
    doctor,
    exit_codes,
    hashing,
    inspecting,
    keygen,
    service,
    token,
    trace_url,
)
from otel_identity.errors import ConfigurationError, IdentityError, RefusalError


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return options.run(options) or 0
    except (ConfigurationError, IdentityError, RefusalError, OSError) as error:
        print(f"otel-identity: {error}", file=sys.stderr)
        return exit_codes.UNUSABLE


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="otel-identity",
        description="Make keys, and make and check tokens. Keys come from the JWT_* variables.",
        epilog="Exit codes: 0 done or accepted, 1 refused, 2 bad usage, bad settings or no "
        "conclusive result.",
    )
    commands = parser.add_subparsers(required=True, metavar="command")
    for command in (keygen, token, inspecting, hashing, trace_url, service, doctor):
        command.add_to(commands.add_parser)
    return parser
