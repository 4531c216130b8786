"""Give each request its server-side session, before AuthMiddleware asks who is calling."""

from dataclasses import dataclass, field

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from examples.chat.cookie import Cookie
from examples.chat.protection import SAFE_METHODS
from examples.chat.records import Session
from examples.chat.sessions import Sessions
from examples.chat.store import Store

_VISIT = "chat.visit"
_PATHS = ("/api/", "/auth/")
# With these, a stranger could file requests under someone else's session or trace, or choose the
# token that a passthrough host gets.
_NOT_THE_BROWSERS = (b"x-session-id", b"traceparent", b"tracestate", b"baggage", b"authorization")


@dataclass
class Visit:
    session: Session | None = None
    new_cookie: str | None = field(default=None, repr=False)
    """Goes out with the response. The empty string deletes the cookie."""


def visit_of(request: Request) -> Visit:
    visit: Visit = request.scope[_VISIT]
    return visit


def session_of(request: Request) -> Session:
    """For a POST, which always has one."""
    session = visit_of(request).session
    if session is None:
        raise LookupError(f"Only a POST under {' or '.join(_PATHS)} is sure to have a session.")
    return session


class Visits:
    def __init__(self, app: ASGIApp, cookie: Cookie, store: Store, sessions: Sessions) -> None:
        self.app = app
        self._cookie = cookie
        self._store = store
        self._sessions = sessions

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        visit = await self._begin(scope)
        headers = [each for each in scope["headers"] if each[0] not in _NOT_THE_BROWSERS]
        if visit.session:
            # This labels the spans and logs of every hop while the caller is still anonymous.
            headers.append((b"x-session-id", visit.session.id.encode()))

        async def send_with_cookie(message: Message) -> None:
            if message["type"] == "http.response.start" and visit.new_cookie is not None:
                header = self._cookie.header(visit.new_cookie)
                MutableHeaders(scope=message).append("set-cookie", header)
            await send(message)

        await self.app({**scope, "headers": headers, _VISIT: visit}, receive, send_with_cookie)

    async def _begin(self, scope: Scope) -> Visit:
        cookie = self._cookie.read(Headers(scope=scope))
        if not scope["path"].startswith(_PATHS):
            # The page and its files never wait for the provider.
            return Visit(await self._store.find(cookie))
        session = await self._sessions.resume(cookie)
        # Any site can cause a GET, so a GET never starts a session.
        if session or scope["method"] in SAFE_METHODS:
            return Visit(session)
        cookie, session = await self._store.create()
        return Visit(session, cookie)
