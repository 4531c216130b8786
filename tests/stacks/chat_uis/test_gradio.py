"""Behind AuthMiddleware, a Gradio function sees its own caller or no user."""

import asyncio
import threading
from contextlib import AsyncExitStack, nullcontext

import gradio as gr
import httpx
import pytest
from fastapi import FastAPI
from opentelemetry import baggage, trace

from otel_identity import AuthMiddleware, get_user_id, instrument, user_session
from otel_identity.testing import assert_isolated_async
from tests.stacks.chat_uis.gradio_queue import Tab
from tests.support.deadline import DEADLINE
from tests.support.servers import app_with, eventually

pytestmark = pytest.mark.usefixtures("nothing_outlives_its_work")


def who():
    return get_user_id() or ""


async def who_async():
    await asyncio.sleep(0)
    return who()


def who_in_steps():
    seen = []
    for _ in range(3):
        seen.append(who())
        yield ",".join(sorted(set(seen)))


async def who_in_async_steps():
    for seen in who_in_steps():
        await asyncio.sleep(0)
        yield seen


def blocks(function, inputs=0, **options):
    with gr.Blocks() as demo:
        boxes = [gr.Textbox() for _ in range(inputs)]
        options = {"api_name": "ask", "concurrency_limit": None, **options}
        gr.Button().click(function, boxes, gr.Textbox(), **options)
    return demo


@pytest.fixture
async def open_tab(nothing_outlives_its_work, serve):
    """Call it with a demo, for a function that opens a tab. The tabs share their connections."""
    async with AsyncExitStack() as stack:

        async def start(demo, *, app=None, require_auth=False):
            instrument()
            app = app or gr.mount_gradio_app(FastAPI(), demo, path="/")
            url = serve(AuthMiddleware(app, require_auth=require_auth))
            stack.callback(demo._queue.close)
            client = httpx.AsyncClient(base_url=url, timeout=DEADLINE)
            await stack.enter_async_context(client)
            return lambda: Tab(client)

        yield start


async def run_as(user, tab, *arguments):
    with user_session(user) if user else nullcontext():
        return await tab.run(*arguments)


@pytest.mark.parametrize("function", [who, who_async, who_in_steps, who_in_async_steps])
async def test_a_queued_function_sees_its_caller_in_every_step(open_tab, function):
    tab = await open_tab(blocks(function))

    async def ask():
        return await tab().run("ask") or None

    await assert_isolated_async(ask)


@pytest.mark.parametrize("strict", [True, False])
async def test_a_function_that_waited_its_turn_calls_out_as_its_caller(
    open_tab, serve, monkeypatch, strict
):
    monkeypatch.setenv("OTEL_IDENTITY_STRICT", str(strict))
    downstream, all_joined = serve(app_with()), threading.Event()

    def call_out():
        assert all_joined.wait(DEADLINE)
        return httpx.get(downstream, timeout=DEADLINE).json()["user"]

    tab = await open_tab(blocks(call_out, concurrency_limit=1), require_auth=True)
    tabs = {"alice": tab(), "bob": tab(), "carol": tab()}
    for user, each in tabs.items():
        with user_session(user):
            await each.join("ask")
    all_joined.set()
    for user, each in tabs.items():
        with user_session(user):
            assert await each.result() == user


async def test_each_event_of_a_chain_sees_the_user_of_its_own_request(open_tab):
    with gr.Blocks() as demo:
        box = gr.Textbox()
        first = gr.Button().click(who, None, box, api_name="first")
        first.then(who_async, None, box, api_name="second").success(
            who, None, box, api_name="unqueued", queue=False
        )
    tab = (await open_tab(demo))()
    for user in ("alice", "bob", ""):  # One tab, whose user signs out and in.
        with user_session(user) if user else nullcontext():
            assert [await tab.run("first"), await tab.run("second")] == [user, user]
            assert (await tab.post("run/predict", "unqueued", data=[]))["data"] == [user]


async def test_a_batch_has_no_user(open_tab):
    batches, may_finish = [], threading.Event()

    def together(names):
        batches.append((list(names), get_user_id()))
        assert may_finish.wait(DEADLINE)
        return [names]

    tab = await open_tab(blocks(together, inputs=1, batch=True, concurrency_limit=1))
    tabs = {"alice": tab(), "bob": tab(), "carol": tab()}
    for user, each in tabs.items():
        with user_session(user):
            await each.join("ask", user)
        await eventually(lambda: batches)  # The others queue up behind the first.
    may_finish.set()
    assert [await each.result() for each in tabs.values()] == list(tabs)
    assert batches == [(["alice"], None), (["bob", "carol"], None)]


@pytest.mark.parametrize("fits", [True, False], ids=["patched", "only the security patch fits"])
async def test_a_queue_that_starts_during_a_request_does_not_keep_its_user(
    open_tab, monkeypatch, fits
):
    monkeypatch.setenv("OTEL_IDENTITY_STRICT", "false")  # It would hide the fault.
    demo = blocks(who)
    tab = await open_tab(demo, app=gr.routes.App.create_app(demo))
    if not fits:
        queue = type(demo._queue)
        demo._queue.process_events = queue.process_events.__wrapped__.__get__(demo._queue)
    with user_session("alice"):
        assert (await tab().client.get("/gradio_api/startup-events")).json() is True
    assert await run_as(None, tab(), "ask") == ""
    assert await run_as("bob", tab(), "ask") == ("bob" if fits else "")


async def test_a_cancelled_generator_cleans_up_as_its_caller(open_tab):
    seen = []

    async def endless():
        try:
            yield "first"
            seen.append(get_user_id())
            await asyncio.Event().wait()
        finally:
            seen.append(get_user_id())

    tab = (await open_tab(blocks(endless)))()
    with user_session("alice"):
        event = await tab.join("ask")
    await eventually(lambda: seen)
    with user_session("bob"):
        await tab.post("cancel", "ask", event_id=event)
    assert seen == ["alice", "alice"]


async def test_a_stream_of_input_keeps_the_user_who_opened_it(open_tab):
    seen = []
    with gr.Blocks() as demo:
        camera = gr.Image(sources="webcam", streaming=True)
        camera.stream(lambda _: seen.append(get_user_id()), camera, None, api_name="ask")
    tab = (await open_tab(demo))()
    with user_session("alice"):
        event = await tab.join("ask", None)
        await eventually(lambda: seen)
        await tab.post(f"stream/{event}", "ask", data=[None])
        await eventually(lambda: len(seen) == 2)
        await tab.post(f"stream/{event}/close", "ask")
    assert seen == ["alice", "alice"]


async def test_a_function_continues_its_own_requests_trace_and_baggage(open_tab):
    def where():
        trace_id = trace.get_current_span().get_span_context().trace_id
        return f"{trace_id} {baggage.get_baggage('plan')}"

    demo = blocks(where)
    tab = (await open_tab(demo, app=gr.routes.App.create_app(demo)))()
    await tab.client.get("/gradio_api/startup-events", headers={"baggage": "plan=first"})
    with trace.get_tracer(__name__).start_as_current_span("page") as span:
        assert await run_as("alice", tab, "ask") == f"{span.get_span_context().trace_id} None"
