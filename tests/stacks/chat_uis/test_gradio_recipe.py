"""The Gradio recipe of docs/libraries/chat-uis.md."""

from tests.stacks.chat_uis.gradio_queue import Tab
from tests.stacks.chat_uis.visits import sign_in_with_password, streamed


async def test_gradio_takes_its_user_through_a_stream_and_an_event(start, port, both, sessions):
    start("gradio", "uvicorn", "app:app", f"--port={port}")

    async def visit(user, client):
        await sign_in_with_password(client, user)
        tab = Tab(client)
        # The events that the page sends for a message, and then the one for API clients.
        await tab.post("run/predict", "_clear_and_save_textbox", data=[f"{user}-prompt"])
        messages = await tab.run("_submit_fn", None, None, output=1)
        assert messages[-1]["content"][0]["text"] == streamed(user)
        assert await tab.run("chat", f"{user}-prompt", None) == streamed(user)
        assert await tab.run("save", f"{user}-note") == f"save {user}-note as {user};"
        assert tab.session not in sessions[user]

    await both(visit)
