"""Several services behind one host, told apart by their paths."""

import json

import pytest
from starlette.responses import JSONResponse, RedirectResponse

from otel_identity import ConfigurationError, caller_from, headers_for, instrument, user_session
from otel_identity.tokens.delegation.directory import parse
from tests.cli.test_cli import run
from tests.support.clients import CLIENTS
from tests.support.live_mesh import parts_in
from tests.support.tokens import unverified

RECEIVERS = {
    "https://gw/planner": "planner",
    "https://GW.:443/planner/tasks?x=/notes": "planner",
    "https://gw//planner/./a": "planner",
    "https://gw/%70lanner": "planner",
    "https://gw/planner/files/a%2Fb;v=1": "planner",
    "https://gw/planner/admin/x": "admin",
    "https://gw/planner/../notes": "notes",
    "https://gw/planner/%2e%2e/notes": "notes",
    "https://gw/planner2": None,
    "https://gw/Planner": None,
    "https://gw/": None,
    "https://gw/planner/..%2Fnotes": None,
    "https://gw/planner/..;/notes": None,
    "https://gw/planner%2Fadmin": None,
    "https://gw:8443/planner": None,
    "http://gw/planner": None,
    "http://gw:443/planner": None,
    "https://both/notes/1": "notes",
    "https://both/other": "admin",
}


def behind_a_gateway(mesh):
    mesh.add("planner", urls=["https://gw/planner/"])
    mesh.add("notes", urls=["https://gw/notes", "https://both/notes"])
    mesh.add("admin", "both", urls=["https://gw/planner/admin"])


def receiver_in(headers):
    has_token = "identity.jwt" in headers.get("baggage", "")
    return unverified(parts_in(headers)[-1])["aud"] if has_token else None


def test_the_longest_prefix_of_whole_segments_names_the_receiver(mesh, instrumented):
    mesh.add("front")
    behind_a_gateway(mesh)
    with mesh.acting_as("front"), user_session("alice"):
        assert {url: receiver_in(headers_for(url)) for url in RECEIVERS} == RECEIVERS


@pytest.mark.parametrize("name", CLIENTS)
async def test_every_client_goes_by_the_path_and_a_neighbour_cannot_steer_it(
    name, mesh, serve, instrumented
):
    async def gateway(scope, receive, send):
        if scope["type"] == "http":
            headers = {key.decode(): value.decode() for key, value in scope["headers"]}
            reply = JSONResponse(receiver_in(headers))
            if scope["query_string"]:
                reply = RedirectResponse(url + scope["query_string"].decode().replace("-", "/"))
            await reply(scope, receive, send)

    url = serve(gateway)
    mesh.add("front")
    mesh.add("planner", urls=[f"{url}/planner"])
    mesh.add("notes", urls=[f"{url}/notes"])
    expected = {"planner/a": "planner", "notes": "notes", "other": None}
    if name != "headers_for":  # It is asked afresh for each hop.
        expected |= {"planner?-planner-b": "planner", "planner?-notes": None}
    with mesh.acting_as("front"), user_session("alice"):
        async with CLIENTS[name]() as post:
            got = {path: (await post(f"{url}/{path}")).body for path in expected}
    assert got == expected


@pytest.mark.parametrize(
    "url", ["gw/a", "ftp://gw/a", "https://u:p@gw/a", "https://gw/a?b", "https://gw/a%2Fb"]
)
def test_a_bad_url_is_refused(mesh, url):
    mesh.add("planner", urls=[url])
    with pytest.raises(ConfigurationError, match="not like https://host/path"):
        parse(mesh.entries)


def test_two_services_cannot_have_one_url(mesh):
    mesh.add("planner", urls=["https://gw/a"])
    mesh.add("notes", urls=["https://gw:443/b/../a/"])
    with pytest.raises(ConfigurationError, match=r"gives the URL \S+ to both"):
        parse(mesh.entries)


def test_the_command_lists_a_url_and_a_rotation_keeps_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("service", "add", "planner", "--url", "https://gw/planner").returncode == 0
    assert run("service", "add", "planner", "--out", "new.pem").returncode == 0
    keys = json.loads((tmp_path / "services.json").read_text())["keys"]
    assert [key["urls"] for key in keys] == 2 * [["https://gw/planner"]]


def test_a_misspelt_member_gets_one_warning_at_start_up(mesh, monkeypatch, logs):
    mesh.add("front", host=["front.internal"], x5t="abc")
    for name, value in mesh.env("front").items():
        monkeypatch.setenv(name, value)
    instrument()
    (line,) = [each for each in logs.messages if "unknown member" in each]
    assert "for front, the unknown member 'host'" in line
    assert 'Did you mean "hosts"?' in line


def test_the_most_exact_of_many_wildcards_wins(mesh, instrumented):
    mesh.add("front")
    mesh.add("wide", *(f"*.team{number}.example" for number in range(1000)))
    mesh.add("exact", "*.a.team7.example")
    with mesh.acting_as("front"), user_session("alice"):
        hosts = ["x.team999.example", "x.y.a.team7.example", "team7.example", "x.team1000.example"]
        sent = [headers_for(f"http://{host}/") for host in hosts]
    assert [*map(receiver_in, sent)] == ["wide", "exact", None, None]
    with mesh.acting_as("exact"), caller_from(sent[1]) as user:
        assert user.actors == ("front",)


def test_a_path_that_depends_on_merging_slashes_leads_to_no_service(mesh):
    behind_a_gateway(mesh)
    find = parse(mesh.entries).addresses.service_at
    assert find("gw", 443, "https", "/notes//%2e%2e/planner/x") is None
