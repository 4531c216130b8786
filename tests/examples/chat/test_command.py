"""What `make chat` runs."""

import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest

from tests.examples.chat.rig import CONTACTS, NOTE, Person, contacts_of
from tests.support import servers
from tests.support.peers import ROOT

COMMAND = [sys.executable, "-m", "examples.chat", "--stop-after", "170"]


@contextmanager
def started(port, data):
    """Gives the address."""
    command = [*COMMAND, "--port", str(port), "--data", data]
    with (
        (data / "chat.log").open("a") as log,
        subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=log, text=True) as chat,
    ):
        try:
            yield next(line for line in chat.stdout if "Open " in line).split()[1]
        finally:
            chat.terminate()


@pytest.mark.usefixtures("provider")  # For its skip: the command starts one of its own.
async def test_one_command_starts_everything_and_a_restart_keeps_it(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    with started(0, tmp_path) as url:
        person = Person(url)
        assert (await person.say(NOTE)).status_code == 401
        callback = await person.visit_provider("alice")
        await person.http.get(callback)
        assert (await person.say(NOTE)).json()["answer"] == "Noted. Your notes: buy milk"
    with started(httpx.URL(url).port, tmp_path):
        assert (await person.say("List my notes")).json()["answer"] == "Your notes: buy milk"
        assert (await person.say(CONTACTS)).json()["answer"] == contacts_of("alice")
    await person.http.aclose()

    text = (tmp_path / "chat.log").read_text()
    assert "GET /auth/callback HTTP/1.1" in text
    assert callback.params["code"] not in text
    assert callback.params["code"] not in (tmp_path / "logs/provider.log").read_text()
    with pytest.raises(httpx.ConnectError):
        httpx.get(callback.params["iss"])


def test_a_port_in_use_is_explained(tmp_path):
    with servers.listener() as taken:
        command = [*COMMAND, "--port", str(taken.getsockname()[1]), "--data", tmp_path]
        result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.endswith("Try --port 0.\n")
