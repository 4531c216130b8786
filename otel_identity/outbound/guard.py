"""Decide which credentials each outgoing request and redirect may carry."""

from otel_identity import notices, settings
from otel_identity.errors import TokenError
from otel_identity.hosts import TLS_SCHEMES, origin_of, path_of, port_of
from otel_identity.outbound import caching, exporters, redirects
from otel_identity.session.binding import Binding
from otel_identity.session.outliving import calling_binding
from otel_identity.tokens.delegation import services
from otel_identity.tokens.delegation.chains import Chained
from otel_identity.wire import baggage, last_responses, other_tracers, peer
from otel_identity.wire.headers import SESSION_HEADER, SESSION_ID, RawHeaders, as_dict, is_mcp

_WITHHELD = (
    "Not sending the user's token to %s, because it is not a trusted host. That is right for a "
    "model vendor or an identity provider. If it is one of your own services, add it to "
    "trusted_hosts in instrument(), or to OTEL_IDENTITY_TRUSTED_HOSTS."
)
_NAMED = (
    "Sending the user's token to %s, which is not a trusted host, because the application put it "
    "in the request's headers inside trusted_peer(). Add that host to trusted_hosts in "
    "instrument(), or to OTEL_IDENTITY_TRUSTED_HOSTS, so that it gets the token automatically."
)
_NOT_A_SERVICE = (
    "Not sending the user's token to %s, because a chain is required and it is not a host in "
    "OTEL_IDENTITY_SERVICES. That is right for a model vendor or an identity provider. If it is "
    "one of your own services, add it with `otel-identity service add`."
)
_NEEDS_TLS = (
    "Not sending the user's token to %s, because it is listed with https:// and this URL is not."
)
_DOWNGRADED = (
    "Not sending the user's credentials to %s, because a redirect led there from https to plain "
    "http. Behind a proxy that ends TLS, have the server honour X-Forwarded-Proto."
)
_DIVERTED = (
    "Not sending the user's token to %s, because a redirect led there from a host that is not "
    "that service's. Call it by its own URL, or list both hosts for it in OTEL_IDENTITY_SERVICES."
)
_DIVERTED_BEARER = (
    "Not sending the caller's own token to %s, because a redirect led there from a host that is "
    "not in passthrough_hosts. Call it by its own URL, or list that host too."
)
_EXPIRED_BEARER = (
    "The caller's own token has expired, and passthrough_hosts still get it. `grace` cannot "
    "lengthen it: refresh it at the provider, and pass the new one to with_bearer()."
)
_PROXIED = (
    "The proxy %s can read the user's token on its way to %s. Use https, or list the host in "
    "NO_PROXY."
)


def headers_for(url: str) -> dict[str, str]:
    """Return trace and baggage headers for `url`, with the user's token if its host is trusted.

    Call it again for each request and each redirect. The URL may have any scheme.
    """
    # Imported late: `propagate` imports this package when OTEL_PROPAGATORS names it.
    from opentelemetry import propagate

    carrier: dict[str, str] = {}
    propagate.inject(carrier)
    other_tracers.write_trace(carrier)
    headers = [(name.encode(), value.encode()) for name, value in carrier.items()]
    return as_dict(Destination.of(str(url)).headers(headers))


class Destination:
    """Where one request goes. `host` is in ASCII, as on the wire.

    `proxy` is the host of a proxy that can read the request.
    """

    def __init__(
        self, scheme: str, host: str, port: int | None, proxy: str | None = None, path: str = ""
    ) -> None:
        config = self._config = settings.current()
        self._address = host, port_of(scheme, port), scheme
        self._scheme, self._proxy, self._path = scheme, proxy, path
        route = self._route = redirects.begin_hop()
        self._downgraded = route.left_tls and scheme not in TLS_SCHEMES
        self._diverted = False
        self.is_first_hop = not route.listed_only  # whether the application named this URL itself
        self._for_telemetry = False
        self._had_user = self._sent_token = False
        self.service: str | None = None  # its name in the directory
        trusted = config.trusted_hosts.matches(*self._address)
        if config.delegation is not None:
            self.service = services.service_at(config, *self._address, path)
            trusted = self.service is not None or (trusted and not config.requires_chain)
            # Otherwise a service could redirect us to any other, and so use our name and scopes.
            self._diverted = trusted and not route.steered_by <= {self.service}
        self.is_trusted = trusted and not (self._downgraded or self._diverted)

    @classmethod
    def of(cls, url: str, proxy: str | None = None) -> "Destination":
        return cls(*origin_of(url), proxy, path_of(url))

    @property
    def is_listed(self) -> bool:
        return self.is_trusted or services.is_listed(self._config, *self._address, self._path)

    def headers(self, given: RawHeaders) -> RawHeaders:
        """A copy of `given`, with the credentials that this host may get and no others of ours."""
        if exporters.is_exporting(given):
            return self.exporters_headers(given)
        return self.applications_headers(given)

    def exporters_headers(self, given: RawHeaders) -> RawHeaders:
        self._for_telemetry, self.is_trusted = True, False
        return self._with_baggage(given, None, gets_token=False)

    def applications_headers(
        self, given: RawHeaders, *, honour_trusted_peer: bool = False
    ) -> RawHeaders:
        """Like `headers`, for a caller that has already checked `is_exporting`."""
        binding = calling_binding()
        self._had_user = binding is not None and bool(binding.identity or binding.bearer)
        if honour_trusted_peer and not self.is_trusted and self._is_vouched_for(given):
            self._say_once("named", _NAMED)
            headers = self._with_baggage(given, binding, gets_token=True)
            if binding is not None and (bearer := self._bearer(binding)):
                _set_default(headers, b"authorization", f"Bearer {bearer}")
            return headers
        headers = self._with_baggage(given, binding, gets_token=self.is_trusted)
        if binding is None:
            return headers
        session_id = binding.session_id
        if self.is_trusted and session_id and SESSION_ID.fullmatch(session_id):
            _set_default(headers, SESSION_HEADER, session_id)
        if self._downgraded and self.is_listed:
            if binding.identity or binding.bearer:
                self._say_once("downgraded", _DOWNGRADED)
        elif self._route.left_passthrough and binding.bearer and self._diverts_bearer():
            self._say_once("diverted bearer", _DIVERTED_BEARER)
        elif bearer := self._bearer(binding):
            if _set_default(headers, b"authorization", f"Bearer {bearer}"):
                self._mind_the_proxy()
        elif binding.identity and not self.is_trusted:
            self._say_why_not()
        return headers

    def _is_vouched_for(self, given: RawHeaders) -> bool:
        """Whether the application has put a token in the headers, inside `trusted_peer()`."""
        config, trust = self._config, peer.trust.get()
        if trust is None or not trust.open or config.strict or config.delegation is not None:
            return False
        return self.is_first_hop and isinstance(baggage.take_from(given)[1], str | Chained)

    def _say_why_not(self) -> None:
        config, over_tls = self._config, (*self._address[:2], "https", self._path)
        if self._diverted:
            self._say_once("diverted", _DIVERTED)
        elif config.requires_chain:
            needs_tls = services.service_at(config, *over_tls) is not None
            self._say_once("withheld", _NEEDS_TLS if needs_tls else _NOT_A_SERVICE)
        elif not self.is_listed:
            needs_tls = services.is_listed(config, *over_tls)
            self._say_once("withheld", _NEEDS_TLS if needs_tls else _WITHHELD)

    def must_check_body(self, headers: RawHeaders) -> bool:
        """Inside `trusted_peer()`, MCP clients write the token into the body too, in `_meta`."""
        return not self.is_trusted and (peer.trust.get() is not None or is_mcp(headers))

    def forbids_reuse(self, status: int, headers: RawHeaders) -> bool:
        """Whether a cache above the guard must not answer another request with this response."""
        if 300 <= status < 400 and redirects.must_be_seen(self._scheme, headers):
            return True
        if status < 200 or not (self._sent_token or self.is_listed):
            return False
        return caching.is_for_one_caller(headers, had_user=self._had_user)

    def note_response(self, status: int, headers: RawHeaders) -> None:
        if 300 <= status < 400:
            redirects.note((self._scheme, *self._address[:2]), self._path, headers)
        if self._for_telemetry:
            return
        responses, failed = last_responses.current.get(), status >= 400
        if responses is None:
            if not failed:
                return
            last_responses.current.set(responses := last_responses.LastResponses())
        challenge = as_dict(headers).get("www-authenticate", "") if failed else ""
        responses.last = last_responses.Response(self.is_listed, status, challenge)
        if failed:
            responses.error = responses.last

    def _with_baggage(
        self, given: RawHeaders, binding: Binding | None, *, gets_token: bool
    ) -> RawHeaders:
        headers, written, others = baggage.take_from(given)
        if others:
            others = other_tracers.filtered_baggage(given, others)
        token = None
        if gets_token and binding is not None:
            if token := peer.outgoing_token(binding, self.service):
                others = baggage.with_conversation(binding.conversation_id, others)
        elif gets_token and not isinstance(written, TokenError):
            # Nothing is bound, so a script or a test wrote the token itself. Inside a request or a
            # job, such a token could only be left over from another caller.
            is_off = self._config.delegation is None
            token = written.token if is_off and isinstance(written, Chained) else written
        if token:
            self._had_user = self._sent_token = True
            self._mind_the_proxy()
        if value := baggage.to_send(token or None, others):
            headers.append((b"baggage", value.encode("latin-1", "replace")))
        return headers

    def _diverts_bearer(self) -> bool:
        """Whether a redirect here must lose the Bearer token, which has all the user's scopes."""
        return not self.is_trusted and self._config.passthrough_hosts.matches(*self._address)

    def _bearer(self, binding: Binding) -> str | None:
        config = self._config
        if binding.bearer and binding.is_revoked():
            return None
        if (hosts := getattr(binding.bearer, "hosts", None)) is not None:
            origin = self._scheme, *self._address[:2]
            if hosts.matches(*self._address) and self._route.stays_at(origin):
                self._sent_token = True
                return binding.bearer
        elif binding.bearer and config.passthrough_hosts.matches(*self._address):
            if binding.bearer_has_expired:
                notices.warn_once("expired bearer", _EXPIRED_BEARER)
            return binding.bearer
        if config.bearer_hosts and config.bearer_hosts.matches(*self._address):
            token = peer.outgoing_token(binding)  # A Bearer token has no room for a chain.
            return token if isinstance(token, str) else None
        return None

    def _mind_the_proxy(self) -> None:
        if self._proxy:
            notices.warn_once(f"proxy {self._proxy}", _PROXIED, self._proxy, self._name)

    def _say_once(self, topic: str, message: str) -> None:
        notices.warn_once(f"{topic} {self._name}", message, self._name)

    @property
    def _name(self) -> str:
        host, port, _ = self._address
        return f"{host}:{port}" if host and port else host or "a URL with no clear host"


def _set_default(headers: RawHeaders, name: bytes, value: str) -> bool:
    for existing, _ in headers:
        if existing.lower() == name:
            return False
    headers.append((name, value.encode()))
    return True
