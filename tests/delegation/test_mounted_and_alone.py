"""Who called a mounted application, and a `require` token that comes without its chain."""

import json

import httpx
import jwt
import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

from otel_identity import (
    AuthMiddleware,
    ClaimMapping,
    Identity,
    WSGIAuthMiddleware,
    caller_from,
    get_identity,
    headers_for,
    user_session,
)
from otel_identity.testing import as_user
from tests.support.tokens import bearer, token_in


def actors(environ, start_response):
    start_response("200 OK", [])
    return [json.dumps(get_identity().actors).encode()]


@pytest.fixture
def sent(mesh, instrumented):
    mesh.add("front")
    mesh.add("tool", "127.0.0.1")
    with mesh.acting_as("front"), user_session("alice"):
        return headers_for("http://127.0.0.1/")


@pytest.mark.filterwarnings("ignore:starlette.middleware.wsgi")
@pytest.mark.parametrize("is_guarded", [False, True])
def test_a_mounted_wsgi_application_judges_the_real_caller(mesh, sent, serve, is_guarded):
    from starlette.middleware.wsgi import WSGIMiddleware

    with mesh.acting_as("tool"):
        guards = {name: WSGIAuthMiddleware(actors, callers=[name]) for name in ("front", "tool")}
        app = Starlette(routes=[Mount(f"/{k}", WSGIMiddleware(v)) for k, v in guards.items()])
        url = serve(AuthMiddleware(app) if is_guarded else app)
        assert httpx.get(f"{url}/front/", headers=sent).json() == ["front"]
        assert httpx.get(f"{url}/tool/", headers=sent).status_code == 403


def test_with_delegation_off_the_token_alone_passes_no_authenticator(sent):
    class IgnoresAudience:
        def authenticate(self, headers):
            return Identity("alice")

        def security_schemes(self):
            return {}

    options = {"authenticator": IgnoresAudience(), "require_auth": False}
    with caller_from(bearer("other"), **options) as user:
        assert user.user_id == "alice"
    with caller_from(bearer(token_in(sent)), **options) as user:
        assert user is None
    with pytest.raises(ValueError, match="only with its chain"):
        ClaimMapping().to_identity(jwt.decode(token_in(sent), options={"verify_signature": False}))


def test_as_user_takes_actors():
    with as_user(7, actors=["front", "planner"], scopes=["read"]):
        user = get_identity()
    assert (user.user_id, user.actors, user.scopes) == ("7", ("front", "planner"), ("read",))
