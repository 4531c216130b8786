"""The Streamlit recipe of docs/libraries/chat-uis.md."""

import secrets

from tests.stacks.chat_uis import streamlit_socket
from tests.stacks.chat_uis.sign_in import openid_provider
from tests.stacks.chat_uis.visits import streamed


async def test_streamlit_takes_its_user_through_a_stream_a_callback_a_fragment_and_a_download(
    serve, start, port, both, tmp_path
):
    (tmp_path / ".streamlit").mkdir()
    (tmp_path / ".streamlit/secrets.toml").write_text(f"""
        [auth]
        redirect_uri = "http://127.0.0.1:{port}/oauth2callback"
        cookie_secret = "{secrets.token_hex()}"
        client_id = "chat"
        client_secret = "unchecked"
        server_metadata_url = "{serve(openid_provider())}/.well-known/openid-configuration"
    """)
    # Without an address, Streamlit asks a service on the internet for this machine's.
    options = ["address=127.0.0.1", f"port={port}", "headless=true", "fileWatcherType=none"]
    start("streamlit", "streamlit", "run", "app.py", *(f"--server.{each}" for each in options))

    async def visit(user, client):
        await streamlit_socket.sign_in(client, user)
        async with streamlit_socket.open_page(client) as page:
            prompt = {"data": f"{user}-prompt"}
            assert await page.run("chat_input", chat_input_value=prompt) == [streamed(user)]
            saved = await page.run("Note", string_value=f"{user}-note")
            assert saved == [f"save {user}-note as {user};"]
            assert await page.run("List notes", trigger_value=True) == [f"list notes as {user};"]
            assert page.was_only_a_fragment
            assert await page.download("Export") == f"export notes as {user};"

    await both(visit)
