import pytest
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse

from otel_identity import instrument
from tests.support.servers import address


class Api:
    """Answers with the token and the body that it got. It rejects a token that has "bad" in it."""

    def __init__(self):
        self.tokens = []

    async def __call__(self, scope, receive, send):
        if scope["type"] != "http":
            return
        request = Request(scope, receive)
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        self.tokens.append(token)
        body = (await request.body()).decode()
        if "bad" in token or not token:
            response = JSONResponse({}, 401)
        elif "to" in request.query_params:
            response = RedirectResponse(request.query_params["to"])
        else:
            response = JSONResponse({"token": token, "body": body})
        await response(scope, receive, send)


@pytest.fixture
def start_api(serve):
    instrument(trusted_hosts=["tools.internal"])

    def start():
        api = Api()
        api.url = serve(api)
        api.host = address(api.url)
        return api

    return start


@pytest.fixture
def server(start_api):
    return start_api()
