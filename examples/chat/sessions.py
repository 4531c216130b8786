"""The life of a session: signing in, staying fresh, and ending."""

import asyncio
import logging
import time

from examples.chat import oidc
from examples.chat.records import Login, Session, Tokens
from examples.chat.store import Store, new_session_id
from otel_identity import AuthRequiredError, Identity, user_session

logger = logging.getLogger("chat")

REFRESH_MARGIN = 60
# Longer than any refresh, so it runs out only when its holder has died.
_CLAIM_SECONDS = 4 * oidc.TIMEOUT
_POLL_INTERVAL = 0.05


class Sessions:
    def __init__(self, store: Store, provider: oidc.Provider | None) -> None:
        self._store = store
        self._provider = provider

    async def resume(self, cookie: str | None) -> Session | None:
        """The cookie's session, refreshed if that is due, or None if it has ended.

        Its tokens have expired only if the provider could not be asked for new ones.
        """
        return await self._fresh(await self._store.find(cookie))

    async def tokens_of(self, user: Identity, *, were_rejected: bool) -> Tokens:
        """The provider's tokens for `user`, refreshed if that is due or an API rejected them.

        Raises AuthRequiredError if their session has ended, and UnavailableError if the provider
        could not be asked.
        """
        stored = await self._store.signed_in(user.user_id, user.session_id)
        session = await self._fresh(stored, is_due=were_rejected)
        if session is None or session.login is None:
            raise AuthRequiredError
        if session.login.tokens.expired:
            raise oidc.UnavailableError("the token has expired, and could not be refreshed")
        return session.login.tokens

    async def sign_in(self, session: Session, login: Login) -> str | None:
        """Gives the new cookie, or None if the browser signed out meanwhile."""
        previous = (
            session.login if session.login and session.login.user_id != login.user_id else None
        )
        # One user's conversation is never continued as another's.
        session_id = new_session_id() if previous else session.id
        cookie = await self._store.sign_in(session.key, session_id, login)
        if cookie is None:
            await self._revoke(login.tokens)
            return None
        if previous:
            await self._revoke(previous.tokens)
        with user_session(login.user_id, session_id):
            logger.info("Signed in")
        return cookie

    async def sign_out(self, session: Session) -> None:
        # Ours goes first, so that nothing the provider does can keep it alive.
        last = await self._store.delete(session.key)
        if last and last.login:
            logger.info("Signed out")
            await self._revoke(last.login.tokens)

    async def _fresh(self, session: Session | None, *, is_due: bool = False) -> Session | None:
        if session is None or session.login is None:
            return session
        login, provider = session.login, self._provider
        is_due = is_due or login.tokens.expire_within(REFRESH_MARGIN)
        # A browser's request has no user yet. This puts one on the log lines and spans below.
        with user_session(login.user_id, session.id):
            if provider is None or provider.issuer != login.issuer:
                await self._drop(session, "its provider is no longer ours")
                return None
            if login.tokens.refresh_token and is_due:
                return await self._refresh_once(provider, session, login.tokens)
            if login.tokens.expired:
                await self._drop(session, "its token has expired, and there is no refresh token")
                return None
        return session

    async def _refresh_once(
        self, provider: oidc.Provider, session: Session, old: Tokens
    ) -> Session | None:
        # A provider that rotates refresh tokens takes a second use for theft, and revokes them all.
        if not await self._store.claim_refresh(session.key, old, _CLAIM_SECONDS):
            return await self._after_refresh(session.key)
        try:
            new = await provider.refresh(old)
        except oidc.RefusedError as error:
            await self._drop(session, f"the provider refused to refresh it ({error})")
            return None
        except oidc.UnavailableError as error:
            logger.warning("Could not refresh the token (%s); the next request will try", error)
            return await self._store.finish_refresh(session.key, old)
        refreshed = await self._store.finish_refresh(session.key, new)
        if refreshed:
            logger.info("Refreshed the token")
        else:
            await self._revoke(new)
        return refreshed

    async def _after_refresh(self, key: str) -> Session | None:
        while True:
            session = await self._store.get(key)
            if session is None or session.refreshing_until <= time.time():
                return session
            # The holder may be another process, so there is no event to wait for.
            await asyncio.sleep(_POLL_INTERVAL)

    async def _drop(self, session: Session, why: str) -> None:
        await self._store.delete(session.key)
        logger.info("Ended the session: %s", why)

    async def _revoke(self, tokens: Tokens) -> None:
        try:
            if self._provider:
                await self._provider.revoke(tokens)
        except oidc.ProviderError as error:
            logger.warning("Could not revoke the token at the provider (%s)", error)
