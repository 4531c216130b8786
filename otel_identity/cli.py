"""The `otel-identity` command."""

import argparse
import secrets
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="otel-identity")
    commands = parser.add_subparsers(required=True, metavar="command")
    commands.add_parser("keygen", help="print a new secret for JWT_SECRET")
    parser.parse_args(argv)
    print(secrets.token_hex(32))
    return 0
