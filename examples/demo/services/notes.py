"""A FastMCP server whose tools work in the caller's own workspace."""

import logging

from fastmcp import FastMCP

from examples.demo import settings
from examples.demo.replies import Hop, Reply
from otel_identity import (
    LOG_FORMAT,
    AuthMiddleware,
    instrument,
    require_identity,
    workspace_to_host_path,
)
from otel_identity.integrations.fastmcp import AuthSessionMiddleware

instrument(service_name="notes", strict=True)
logging.basicConfig(level=logging.INFO, format=LOG_FORMAT)
logger = logging.getLogger("notes")

mcp = FastMCP("notes")
mcp.add_middleware(AuthSessionMiddleware(require_auth=settings.require_auth()))


@mcp.tool
def write_note(note: str) -> Reply:
    """Add a line to the user's notes."""
    require_identity(*settings.note_scopes())
    with workspace_to_host_path("notes.txt").open("a", encoding="utf-8") as file:
        file.write(" ".join(note.split()) + "\n")
    logger.info("Wrote a note")
    return Reply(answer="Noted.", hops=[Hop.here("notes")])


@mcp.tool
def list_notes() -> Reply:
    """Read the user's notes."""
    path = workspace_to_host_path("notes.txt")
    notes = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    logger.info("Listed the notes")
    return Reply(answer=f"Your notes: {'; '.join(notes) or 'none'}", hops=[Hop.here("notes")])


# An agent's shared client connects at start-up, as nobody. Each call is checked above.
app = AuthMiddleware(mcp.http_app(), require_auth=False)
