"""The source that asks a `TokenBroker`, as the current user."""

import json

from otel_identity.apis.endpoint import Endpoint
from otel_identity.apis.supply import BuiltInSource
from otel_identity.apis.token import ApiToken
from otel_identity.errors import ConfigurationError
from otel_identity.identity import Identity
from otel_identity.outbound.guard import Destination, headers_for
from otel_identity.wire import refusals


class FromBroker(BuiltInSource):
    """Gets tokens from a `TokenBroker`, by the API's name. The broker must be a trusted host."""

    def __init__(self, url: str, *, timeout: float = 15) -> None:
        self._endpoint = Endpoint("token broker", url, timeout)

    def _fetch_token(self, api: str, user: Identity, rejected: str | None) -> ApiToken | None:
        url = self._endpoint.url
        if not Destination.of(url).is_trusted:
            raise ConfigurationError(
                "FromBroker cannot tell the broker who the user is, because it is not a trusted "
                "host. Add it to trusted_hosts, or with delegation, to OTEL_IDENTITY_SERVICES."
            )
        body = json.dumps({"api": api, "rejected": rejected}).encode()
        kind = {"Content-Type": "application/json"}
        reply = self._endpoint.post(lambda: (body, headers_for(url) | kind))
        if reply.token is not None:
            return reply.token
        raise refusals.from_response(reply.status, reply.challenge) or self._endpoint.failure(reply)
