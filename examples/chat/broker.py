"""The routes at which a service gets its user's provider token, or that user's contacts."""

import os

from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route, Router
from starlette.types import ASGIApp

from examples.chat.contacts_api import SCOPE
from examples.chat.oidc import UnavailableError
from examples.chat.sessions import Sessions
from examples.demo.replies import Hop, Reply
from examples.demo.services.contacts import host_of, read_contacts
from otel_identity import AuthMiddleware, Identity
from otel_identity.apis import ApiToken, ExternalApi, TokenBroker, TokenSourceError

BROKER_PATH = "/broker"
TOOL_PATH = "/tools/contacts"


def apps_for_services(contacts_url: str, sessions: Sessions) -> dict[str, ASGIApp]:
    """The applications by their paths. Each takes our token, and no cookie."""

    async def for_user(user: Identity, rejected: bool) -> ApiToken | None:
        try:
            tokens = await sessions.tokens_of(user, were_rejected=rejected)
        except UnavailableError:
            raise TokenSourceError("The provider is not answering.") from None
        # An expiry in the past keeps it out of every cache, so a sign-out counts at once.
        return (
            ApiToken(tokens.access_token, expires_at=0) if SCOPE in tokens.scope.split() else None
        )

    async def list_contacts(_request: Request) -> JSONResponse:
        """The tool itself, for a front agent that has DEMO_CONTACTS_URL."""
        answer = await read_contacts(contacts, contacts_url)
        return JSONResponse(Reply(answer=answer, hops=[Hop.here("chat")]).model_dump())

    contacts = ExternalApi("contacts", hosts=[host_of(contacts_url)], source=for_user)
    # Only delegation proves which service asks. `make chat` runs without it.
    callers = ["notes"] if os.getenv("OTEL_IDENTITY_SERVICES") else "*"
    return {
        BROKER_PATH: TokenBroker([contacts], callers={"contacts": callers}),
        TOOL_PATH: AuthMiddleware(Router([Route(TOOL_PATH, list_contacts, methods=["POST"])])),
    }
