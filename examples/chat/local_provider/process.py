"""Run server.js on a free loopback port, for the length of a `with` block."""

import os
import secrets
import select
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from examples.demo.launcher import LaunchError

FOLDER = Path(__file__).parent
NOTE_SCOPE = "notes:write"
_START_TIMEOUT = 120
_STOP_TIMEOUT = 15


@contextmanager
def running(redirect_uri: str) -> Iterator[dict[str, str]]:
    """Gives the CHAT_OIDC_* settings that lead to it."""
    node = shutil.which("node")
    if not (node and (FOLDER / "node_modules").is_dir()):
        raise LaunchError("The local provider needs Node 20 and npm. Then run `make chat`.")
    client = {"CHAT_OIDC_CLIENT_ID": "chat", "CHAT_OIDC_CLIENT_SECRET": secrets.token_urlsafe(32)}
    with subprocess.Popen(  # noqa: S603 - our own script
        [node, FOLDER / "server.js", redirect_uri],
        env=os.environ | client,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        process_group=0,
    ) as process:
        try:
            yield client | {
                "CHAT_OIDC_ISSUER": _issuer(process),
                "CHAT_OIDC_SCOPE": f"openid profile offline_access {NOTE_SCOPE}",
            }
        finally:
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=_STOP_TIMEOUT)  # Closes stdin, which stops it.
            process.kill()


def _issuer(process: subprocess.Popen[str]) -> str:
    line = ""
    if process.stdout and select.select([process.stdout], [], [], _START_TIMEOUT)[0]:
        line = process.stdout.readline()
    if not line.startswith("http://"):
        raise LaunchError("The local provider did not start.")
    return line.strip()
