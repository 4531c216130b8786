"""Which service a URL leads to, by the directory's hosts and URLs."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from otel_identity.errors import ConfigurationError
from otel_identity.hosts import TLS_SCHEMES, Address, HostList, addresses_matching, port_of

Segments = tuple[str, ...]

_URL = re.compile(r"https?://[^/@?#\s]+(/[^?#\s]*)?", re.IGNORECASE)


class _Owner(NamedTuple):
    service: str
    needs_tls: bool


class Addresses:
    """Maps hosts and URLs to services. A look-up's time does not grow with the entries."""

    def __init__(self, setting: str) -> None:
        self._setting = setting
        self._owners: dict[Address, dict[Segments, _Owner]] = {}
        self._deepest = 0

    def add_host(self, service: str, entry: str) -> None:
        """Raises ConfigurationError for a bad entry, or one that another service has."""
        self._add(service, entry, (), f"the host {entry}")

    def add_url(self, service: str, url: str) -> None:
        try:
            parts = urlsplit(url)
            port, (segments, *others) = port_of(parts.scheme, parts.port), _readings(parts.path)
        except ValueError:
            raise self._bad_url(service) from None
        if not _URL.fullmatch(url) or others:
            raise self._bad_url(service)
        host = parts.netloc if parts.port is not None else f"{parts.netloc}:{port}"
        entry = f"https://{host}" if parts.scheme == "https" else host
        self._add(service, entry, segments, f"the URL {url}")
        self._deepest = max(self._deepest, len(segments))

    def service_at(self, host: str, port: int | None, scheme: str, path: str = "") -> str | None:
        """Return the service at an address. The most specific host wins, then the longest path.

        If that entry requires TLS and the scheme is not TLS, there is no fallback to a broader
        entry. If gateways could route the path to different services, the result is None.
        """
        owner, *others = (
            self._owner(host, port, segments)
            for segments in (_readings(path) if self._deepest else [()])
        )
        if owner is None or any(other != owner for other in others):
            return None
        return None if owner.needs_tls and scheme not in TLS_SCHEMES else owner.service

    def _owner(self, host: str, port: int | None, segments: Segments) -> _Owner | None:
        for address in addresses_matching(host, port):
            if by_path := self._owners.get(address):
                for length in range(min(len(segments), self._deepest), -1, -1):
                    if owner := by_path.get(segments[:length]):
                        return owner
        return None

    def _add(self, service: str, entry: str, segments: Segments, what: str) -> None:
        (address,) = HostList(f"{self._setting}, for {service},", [entry]).addresses()
        new = _Owner(service, entry.strip().lower().startswith("https://"))
        owner = self._owners.setdefault(address, {}).setdefault(segments, new).service
        if owner != service:
            raise ConfigurationError(f"{self._setting} gives {what} to both {owner} and {service}.")

    def _bad_url(self, service: str) -> ConfigurationError:
        return ConfigurationError(
            f"{self._setting} has, for {service}, a URL that is not like https://host/path. It "
            "may have a port, but no user, query, semicolon or encoded slash."
        )


def _readings(path: str) -> list[Segments]:
    """Split a path into segments, followed by any other ways that a gateway might split it."""
    path = path.partition("?")[0]
    plain = [unquote(segment) for segment in path.split("/")]
    with_slashes = re.split(r"[/\\]", unquote(path))
    with_no_parameters = [segment.partition(";")[0] for segment in with_slashes]
    # A gateway that does not merge slashes lets `..` take away an empty segment.
    unmerged = _resolved(plain[1:])
    merged = (filter(None, each) for each in (plain, with_slashes, with_no_parameters))
    resolved = (*map(_resolved, merged), unmerged)
    return list(dict.fromkeys((*filter(None, each),) for each in resolved))


def _resolved(segments: Iterable[str]) -> Segments:
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    return tuple(kept)
