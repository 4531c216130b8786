"""An application that a2wsgi mounts in one of the other kind judges the real caller."""

import a2wsgi
import httpx
import pytest

from otel_identity import AuthMiddleware, WSGIAuthMiddleware, headers_for, user_session
from tests.support.mesh import Mesh
from tests.support.servers import app_with, running_wsgi


@pytest.mark.parametrize(("allowed", "status"), [("front", 200), ("tool", 403)])
def test_asgi_inside_wsgi(tmp_path, instrumented, allowed, status):
    mesh = Mesh(tmp_path)
    mesh.add("front")
    mesh.add("tool", "127.0.0.1")
    with mesh.acting_as("front"), user_session("alice"):
        sent = headers_for("http://127.0.0.1/")
    with mesh.acting_as("tool"):
        inner = a2wsgi.ASGIMiddleware(AuthMiddleware(app_with(), callers=[allowed]))
        with running_wsgi(WSGIAuthMiddleware(inner)) as url:
            assert httpx.get(url, headers=sent, timeout=60).status_code == status
