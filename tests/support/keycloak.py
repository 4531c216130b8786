"""A real Keycloak on loopback, and enough of its admin API to set a test up."""

import fcntl
import html
import os
import re
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

from tests.support.deadline import DEADLINE
from tests.support.peers import ROOT, program
from tests.support.processes import child
from tests.support.servers import free_port, wait_for

PASSWORD = "password"
REDIRECT_URI = "http://127.0.0.1/callback"


@contextmanager
def shared_server(folder):
    """One server for all the processes that name `folder`, as it is slow to start.

    Each holds a shared lock, which the system frees even if the process is killed. The keeper
    stops the server once it can have that lock to itself.
    """
    command = program("keycloak")
    folder = folder / "keycloak"
    folder.mkdir(exist_ok=True)
    ready = folder / "ready"
    with (folder / "users.lock").open("w") as users:
        fcntl.flock(users, fcntl.LOCK_SH)
        with (folder / "start.lock").open("w") as start:
            fcntl.flock(start, fcntl.LOCK_EX)
            if not ready.exists():
                # The first process exits once the server is up, and leaves the keeper behind.
                with (folder / "log").open("w") as log:
                    keeper = [sys.executable, "-m", __name__, command, folder]
                    subprocess.run(keeper, cwd=ROOT, stdout=log, stderr=log, check=False)
                assert ready.exists(), (folder / "log").read_text()
        yield Keycloak(*ready.read_text().split())


def _keep(command, folder):
    started, tell = os.pipe()
    if os.fork():
        os.close(tell)
        os.read(started, 1)
        return
    port, password = free_port(), secrets.token_hex(16)
    env = {
        "KC_BOOTSTRAP_ADMIN_USERNAME": "admin",
        "KC_BOOTSTRAP_ADMIN_PASSWORD": password,
        "JAVA_OPTS_APPEND": "-XX:TieredStopAtLevel=1",
        "JAVA_OPTS_KC_HEAP": "-Xms256m -Xmx1g",
    }
    options = ["--http-enabled=true", "--http-host=127.0.0.1", f"--http-port={port}"]
    options += ["--optimized", "--hostname-strict=false", "--cache=local"]
    with (
        (folder / "users.lock").open("w") as users,
        child(command, "start", *options, env=env, cwd=folder) as process,
    ):
        url = f"http://127.0.0.1:{port}"
        wait_for(lambda: process.poll() is not None or _answers(url), timeout=2 * DEADLINE)
        assert process.poll() is None, process.output()
        (folder / "ready").write_text(f"{url} {password}")
        os.close(tell)
        fcntl.flock(users, fcntl.LOCK_EX)
        (folder / "ready").unlink()


def _answers(url):
    try:
        return httpx.get(f"{url}/realms/master", timeout=30).is_success
    except httpx.TransportError:
        time.sleep(0.5)
        return False


class Keycloak:
    def __init__(self, url, password):
        self.url, self._password = url, password

    def admin(self, method, path, body=None):
        """Calls `/admin/realms{path}`. Gives the reply's JSON, or the id of what was made."""
        form = {"grant_type": "password", "client_id": "admin-cli", "username": "admin"}
        token = Realm(self, "master").tokens(**form, password=self._password)["access_token"]
        reply = httpx.request(
            method,
            f"{self.url}/admin/realms{path}",
            json=body,
            headers={"Authorization": f"Bearer {token}"},
            timeout=DEADLINE,
        )
        assert reply.is_success, reply.text
        return reply.json() if reply.content else reply.headers.get("location", "").split("/")[-1]

    def realm(self, **settings):
        """A new realm. `settings` are those of Keycloak's RealmRepresentation."""
        name = f"realm-{secrets.token_hex(4)}"
        self.admin("POST", "", {"realm": name, "enabled": True, **settings})
        return Realm(self, name)


class Realm:
    def __init__(self, server, name):
        self.server, self.name = server, name
        self.issuer = f"{server.url}/realms/{name}"

    def admin(self, method, path, body=None):
        return self.server.admin(method, f"/{self.name}{path}", body)

    def client(self, name, *, secret=PASSWORD, audience=None, mappers=(), **settings):
        """A confidential client, by its id. `settings` are those of ClientRepresentation."""
        mappers = [*mappers, *([audience_mapper(audience)] if audience else [])]
        body = {"clientId": name, "secret": secret, "redirectUris": [REDIRECT_URI]}
        return self.admin("POST", "/clients", {**body, "protocolMappers": mappers, **settings})

    def user(self, name, *, password=PASSWORD, roles=()):
        """A user who can sign in with no further step, by their id. Missing roles are made."""
        user = {
            "username": name,
            "enabled": True,
            "firstName": name.title(),
            "lastName": "Example",
            "email": f"{name}@example.com",
            "emailVerified": True,
            "credentials": [{"type": "password", "value": password}],
            "realmRoles": [f"default-roles-{self.name}", *roles],
        }
        body = {"ifResourceExists": "SKIP", "users": [user]}
        body["roles"] = {"realm": [{"name": role} for role in roles]}
        made = self.admin("POST", "/partialImport", body)["results"]
        return next(each["id"] for each in made if each["resourceType"] == "USER")

    def tokens(self, **form):
        """The token endpoint's answer."""
        reply = httpx.post(
            f"{self.issuer}/protocol/openid-connect/token", data=form, timeout=DEADLINE
        )
        assert reply.is_success, reply.text
        return reply.json()

    def sign_in(self, client, user, *, scope="openid"):
        """Fills in the sign-in page as a browser would, and trades the code for tokens."""
        ours = {"client_id": client, "redirect_uri": REDIRECT_URI}
        query = {**ours, "response_type": "code", "scope": scope}
        page = httpx.get(
            f"{self.issuer}/protocol/openid-connect/auth", params=query, timeout=DEADLINE
        )
        cookies = {}
        for _ in range(2):  # A realm with organisations asks for the name first.
            if not page.is_redirect:
                cookies.update(page.cookies)
                page = httpx.post(
                    html.unescape(re.search(r'action="([^"]+)"', page.text)[1]),
                    data={"username": user, "password": PASSWORD},
                    # By hand: only a browser sends a Secure cookie to plain HTTP on loopback.
                    headers={"Cookie": "; ".join(map("=".join, cookies.items()))},
                    timeout=DEADLINE,
                )
        code = httpx.URL(page.headers["location"]).params["code"]
        return self.tokens(
            **ours, grant_type="authorization_code", code=code, client_secret=PASSWORD
        )


def mapper(kind, **config):
    """A protocol mapper for access tokens. In `config`, `_` stands for Keycloak's `.`."""
    config = {name.replace("_", "."): value for name, value in config.items()}
    return {
        "name": f"{kind}-{secrets.token_hex(4)}",
        "protocol": "openid-connect",
        "protocolMapper": f"oidc-{kind}-mapper",
        "config": {"access.token.claim": "true", **config},
    }


def audience_mapper(audience, **config):
    return mapper("audience", included_custom_audience=audience, **config)


if __name__ == "__main__":
    _keep(sys.argv[1], Path(sys.argv[2]))
