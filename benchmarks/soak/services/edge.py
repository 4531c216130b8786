"""Where a chain starts. To it the callers are an identity provider, whose tokens come as Bearer."""

import os

from starlette.types import ASGIApp

from benchmarks.soak.plan import TIMEOUT
from benchmarks.soak.services.front import front
from benchmarks.soak.services.onward import by_aiohttp
from benchmarks.soak.services.worker import Worker
from otel_identity import ClaimMapping, JWTAuthenticator


def make_app() -> ASGIApp:
    # The callers' tokens are short, and on a busy machine may arrive with no time left.
    worker, onward = Worker(grace=TIMEOUT), by_aiohttp()
    # Some callers have no tenant, and a mapping that names a tenant's claim requires it.
    worker.authenticator = [
        JWTAuthenticator(jwks_url=os.environ["SOAK_PROVIDER"], claim_mapping=mapping)
        for mapping in (ClaimMapping(tenant_claim="attrs._otel_identity.tenant_id"), None)
    ]
    return front(worker, lambda _: onward)
