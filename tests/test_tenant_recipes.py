"""The recipes of docs/guides/tenant-recipes.md, as they stand there."""

import re

import httpx
import psycopg
import pytest
from fastmcp import Client, FastMCP
from mcp.shared.exceptions import MCPError

from otel_identity import user_session
from otel_identity.integrations.fastmcp import AuthSessionMiddleware
from otel_identity.testing import as_user
from tests.support import manual
from tests.support.peers import ROOT
from tests.support.postgres import postgres_server

PAGE = "guides/tenant-recipes.md"


def recipe(label, name):
    names = {}
    exec(manual.block(PAGE, label), names)
    return names[name]


def test_postgresql_keeps_tenants_apart_on_one_connection():
    transaction = recipe("postgresql", "tenant_transaction")
    (policy,) = re.findall(r"```sql\n(.*?)```", (ROOT / "docs" / PAGE).read_text(), re.DOTALL)

    def run(tenant, sql="SELECT item FROM orders"):
        with user_session("dana", tenant_id=tenant), transaction(db):
            return db.execute(sql).fetchall()

    with postgres_server() as address, psycopg.connect(address, autocommit=True) as db:
        db.execute("CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app; SET ROLE app")
        db.execute("CREATE TABLE orders (tenant_id text, item text)")
        db.execute("INSERT INTO orders VALUES ('acme', 'anvil'), ('globex', 'globe'), ('', 'x')")
        db.execute(policy)
        tenants = "acme", "globex", None, "' OR ''='"
        assert [run(each) for each in tenants] == [[("anvil",)], [("globe",)], [], []]
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            run("acme", "INSERT INTO orders VALUES ('globex', 'spy')")
        run("acme")
        assert db.execute("SELECT item FROM orders").fetchall() == []


async def test_cedar_decides_by_the_user_the_actors_and_the_arguments(instrumented):
    def refund(amount: int) -> int:
        return amount

    middleware = [AuthSessionMiddleware(), recipe("cedar", "Cedar")()]

    async def call(user="dana", tenant="acme", actors=("edge", "planner"), amount=100):
        with as_user(user, tenant_id=tenant, actors=actors):
            return (await tools.call_tool("refund", {"amount": amount})).data

    async with Client(FastMCP("x", middleware=middleware, tools=[refund])) as tools:
        assert await call() == 100
        changes = [{"user": 'x" || "'}, {"tenant": "globex"}, {"actors": ["edge"]}]
        for change in [*changes, *({"amount": each} for each in (101, "5", 0.5, None))]:
            with pytest.raises(MCPError, match="tool:refund"):
                await call(**change)


async def test_a_gateway_gets_a_hash_for_each_owner_and_no_id(hosts, monkeypatch):
    monkeypatch.setenv("GATEWAY_HASH_KEY", "k" * 32)
    gateway, hooks = hosts[1], {"request": [recipe("gateway", "name_the_user")]}
    async with httpx.AsyncClient(event_hooks=hooks) as client:
        for user, tenant in [("dana", "acme"), ("dana", "acme"), ("dana", "globex"), ("kim", None)]:
            with user_session(user, tenant_id=tenant):
                await client.post(gateway.url)
    hashes = [each["x-litellm-end-user-id"] for each in gateway.requests]
    assert (hashes[0] == hashes[1], len(set(hashes))) == (True, 3)
    assert not re.search("dana|acme|eyJ", str(gateway.requests))
