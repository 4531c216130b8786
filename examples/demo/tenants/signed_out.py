"""The sessions that have ended, as files in a folder, so that the demo needs no Redis.

In a real deployment, use `otel_identity.integrations.redis.Revocations`.
"""

import os
from pathlib import Path

from otel_identity import Identity

FOLDER_VARIABLE = "DEMO_SIGNED_OUT"


def sign_out(session_id: str) -> None:
    _file(session_id).touch()


def is_revoked(identity: Identity) -> bool:
    return _file(identity.session_id).exists()


def _file(session_id: str) -> Path:
    return Path(os.environ[FOLDER_VARIABLE], session_id.encode().hex())
