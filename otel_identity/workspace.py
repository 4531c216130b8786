"""A folder for each user and session."""

import hashlib
import os
import re
from pathlib import Path

from otel_identity import settings
from otel_identity.errors import WorkspaceError
from otel_identity.session.users import require_identity

# Lower-case ASCII is the same name on every file system. Windows drops a final dot, and keeps
# some names for devices.
_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))[a-z0-9][a-z0-9_.@-]{0,63}(?<!\.)")
_LONGEST_PATH = 1024


def workspace_to_host_path(relative: str | os.PathLike[str] | None = "") -> Path:
    """`<root>/<user>/<session>/<relative>`, absolute and with symlinks resolved.

    Creates the session's folder. Raises AuthRequiredError when no user is bound, and WorkspaceError
    for a path that leads out.
    """
    identity, relative = require_identity(), relative or ""
    root = _resolve(settings.current().workspace_root)
    home = root / folder_name(identity.user_id) / folder_name(identity.session_id)
    if _resolve(home) != home:
        raise WorkspaceError("The workspace's own folder is a symlink.")
    if len(os.fspath(relative)) > _LONGEST_PATH:
        raise WorkspaceError(f"The path is over {_LONGEST_PATH} characters.")
    if Path(relative).anchor:
        raise WorkspaceError("The path must be relative to the workspace.")
    path = _resolve(home / relative)
    if not path.is_relative_to(home):
        raise WorkspaceError("The path leads out of the workspace.")
    home.mkdir(parents=True, exist_ok=True)
    return path


def folder_name(value: str) -> str:
    """A stored format: changing it would hide users' files from them."""
    if _PLAIN.fullmatch(value):
        return value
    hint = "-".join(re.findall(r"[A-Za-z0-9]+", value)).lower()[:24] or "id"
    # No plain name has a `~`, so no id can be chosen to land in another's folder.
    return f"{hint}~{hashlib.sha256(value.encode()).hexdigest()[:32]}"


def _resolve(path: Path) -> Path:
    try:
        resolved = Path(os.path.realpath(path))
        # At a symlink loop realpath gives up, and leaves the links after it unresolved.
        if not any(os.path.islink(part) for part in (resolved, *resolved.parents)):
            return resolved
    except (OSError, ValueError):
        pass
    raise WorkspaceError("The path has a symlink loop, or a character that no file name can hold.")
