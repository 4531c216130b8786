"""The public documents that tell a client how to authenticate."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from otel_identity import settings
from otel_identity.errors import ConfigurationError
from otel_identity.propagation.asgi import App, Message, Receive, Scope, Send, route_path, send_json
from otel_identity.tokens.keyring import own_keyring

AGENT_CARD_PATHS = ("/.well-known/agent-card.json", "/.well-known/agent.json")
JWKS_PATH = "/.well-known/jwks.json"
_METADATA_PATH = "/.well-known/oauth-protected-resource"
_PUBLIC = [(b"access-control-allow-origin", b"*"), (b"cache-control", b"max-age=60")]


class Documents:
    """Protected-resource metadata (RFC 9728) and our JWKS, each only when it is configured."""

    def __init__(self, metadata: Mapping[str, Any] | None, *, publish_jwks: bool | None) -> None:
        config = settings.current()
        self._publish_jwks = config.publish_jwks if publish_jwks is None else publish_jwks
        if self._publish_jwks and not own_keyring(config).public_jwks()["keys"]:
            raise ConfigurationError(
                "There is no public key to publish, and a shared secret is never published. Make "
                "a pair with `otel-identity keygen --algorithm ES256` and set JWT_PRIVATE_KEY_FILE."
            )
        self.metadata_url: str | None = None
        self._metadata_path: str | None = None
        if metadata is not None:
            if not settings.is_http_url(str(metadata.get("resource"))):
                raise ConfigurationError('resource_metadata needs "resource": the public URL.')
            url = urlsplit(metadata["resource"])
            self._metadata = {"bearer_methods_supported": ["header"], **metadata}
            self._metadata_path = _METADATA_PATH + (url.path if url.path != "/" else "")
            self.metadata_url = f"{url.scheme}://{url.netloc}{self._metadata_path}"

    async def answer(self, scope: Scope, send: Send) -> bool:
        """Answer the request if it asks for one of the documents."""
        if scope.get("method") not in ("GET", "HEAD"):
            return False
        path = route_path(scope)
        if self._metadata_path in (path, scope["path"]):
            await send_json(scope, send, 200, self._metadata, _PUBLIC)
        elif self._publish_jwks and path == JWKS_PATH:
            await send_json(
                scope, send, 200, own_keyring(settings.current()).public_jwks(), _PUBLIC
            )
        else:
            return False
        return True


async def declare_schemes(
    app: App, scope: Scope, receive: Receive, send: Send, schemes: Mapping[str, Any], required: bool
) -> None:
    """Serve the application's agent card, with `schemes` added unless it declares its own."""
    start: Message | None = None
    body = bytearray()

    async def rewrite(message: Message) -> None:
        nonlocal start
        if message["type"] == "http.response.start" and message["status"] == 200:
            start = message
        elif start is None:
            await send(message)
        elif message["type"] != "http.response.body":  # A file, which the server sends by path.
            await send(start)
            await send(message)
        else:
            body.extend(message.get("body", b""))
            if not message.get("more_body"):
                card = _with_schemes(bytes(body), schemes, required)
                headers = [h for h in start.get("headers", ()) if h[0].lower() != b"content-length"]
                await send({**start, "headers": [*headers, (b"content-length", b"%d" % len(card))]})
                await send({"type": "http.response.body", "body": card})

    await app(scope, receive, rewrite)


def _with_schemes(body: bytes, schemes: Mapping[str, Any], required: bool) -> bytes:
    try:
        card = json.loads(body)
    except ValueError:
        return body
    # Changing a signed card would break its signature.
    if not isinstance(card, dict) or card.get("securitySchemes") or card.get("signatures"):
        return body
    card["securitySchemes"] = {name: _camel_case(scheme) for name, scheme in schemes.items()}
    if required:
        card.setdefault("securityRequirements", [{"schemes": {name: []}} for name in schemes])
    return json.dumps(card).encode()


def _camel_case(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    renamed = {}
    for key, item in value.items():
        first, *rest = key.split("_")
        # The keys under `scopes` are scope names, not field names.
        renamed[first + "".join(map(str.title, rest))] = (
            item if key == "scopes" else _camel_case(item)
        )
    return renamed
