"""What a kept API token adds to a call."""

import httpx

from benchmarks.speed.hops import SESSION, USER
from benchmarks.speed.ratios import Comparison, compare, per_item
from otel_identity import user_session
from otel_identity.apis import ExternalApi

_TOKEN, _URL = "t" * 40, "https://api.example/user"


def kept_token(rounds: int) -> Comparison:
    def answer(request: httpx.Request) -> httpx.Response:
        assert request.headers["authorization"] == f"Bearer {_TOKEN}"
        return httpx.Response(200, json={"login": USER})

    api = ExternalApi("api", hosts=["https://api.example"], source=lambda user: _TOKEN)
    transport = httpx.MockTransport(answer)
    with (
        httpx.Client(transport=transport, auth=api.httpx_auth()) as ours,
        httpx.Client(transport=transport, headers={"authorization": f"Bearer {_TOKEN}"}) as fixed,
        user_session(USER, SESSION),
    ):
        urls = [_URL] * 100
        return compare(lambda: per_item(ours.get, urls), lambda: per_item(fixed.get, urls), rounds)
