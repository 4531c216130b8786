"""Run server.js on a free loopback port, for the length of a `with` block."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from examples.chat.contacts_api import SCOPE as CONTACTS_SCOPE
from examples.processes import Child, LaunchError

FOLDER = Path(__file__).parent
NOTE_SCOPE = "notes:write"
_ISSUER = re.compile(r"^(http://\S+)\n", re.MULTILINE)


@contextmanager
def running(redirect_uri: str, log_dir: Path, data: Path) -> Iterator[dict[str, str]]:
    """Gives the CHAT_OIDC_* and CONTACTS_* settings that lead to it, and logs to `log_dir`.

    It keeps its port and its grants in `data`, so that people stay signed in when it restarts.
    """
    node = shutil.which("node")
    if not (node and (FOLDER / "node_modules").is_dir()):
        raise LaunchError("The local provider needs Node 20 and npm. Then run `make chat`.")
    clients = {
        "CHAT_OIDC_CLIENT_ID": "chat",
        "CHAT_OIDC_CLIENT_SECRET": _new_secret(),
        "CONTACTS_CLIENT_ID": "contacts",
        "CONTACTS_CLIENT_SECRET": _new_secret(),
    }
    with Child(
        [node, FOLDER / "server.js", redirect_uri, data / "provider.json"],
        env=os.environ | clients,
        log=log_dir / "provider.log",
        watches_lifeline=True,
    ) as child:
        child.wait_until(
            lambda: _ISSUER.search(child.output()), "The local provider did not start."
        )
        issuer = _ISSUER.findall(child.output())[0]
        yield clients | {
            "CHAT_OIDC_ISSUER": issuer,
            "CHAT_OIDC_SCOPE": f"openid profile offline_access {NOTE_SCOPE} {CONTACTS_SCOPE}",
            "CONTACTS_INTROSPECTION_URL": f"{issuer}/token/introspection",
        }


def _new_secret() -> str:
    """With the characters that a careless client gets wrong."""
    return f"{secrets.token_urlsafe(32)}+/%="
