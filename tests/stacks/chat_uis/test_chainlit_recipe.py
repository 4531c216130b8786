"""The Chainlit recipe of docs/libraries/chat-uis.md."""

import secrets
from uuid import uuid4

import socketio

from tests.stacks.chat_uis.visits import sign_in_with_password, streamed
from tests.support.deadline import DEADLINE


async def test_chainlit_takes_its_user_through_a_stream_and_an_action(start, port, both):
    options = ["--headless", "--host=127.0.0.1", f"--port={port}"]
    start(
        "chainlit", "chainlit", "run", "app.py", *options, CHAINLIT_AUTH_SECRET=secrets.token_hex()
    )

    async def visit(user, client):
        async def receive(name, **fields):
            while True:
                event, *data = await socket.receive()
                if event == name and all(data[0][key] == fields[key] for key in fields):
                    return data[0]

        await sign_in_with_password(client, user)
        session = str(uuid4())
        async with socketio.AsyncSimpleClient(handle_sigint=False, reconnection=False) as socket:
            await socket.connect(
                str(client.base_url),
                headers={"Cookie": f"access_token={client.cookies['access_token']}"},
                auth={"sessionId": session, "clientType": "webapp"},
                transports=["websocket"],
                socketio_path="/ws/socket.io",
                wait_timeout=DEADLINE,
            )
            await socket.emit("connection_successful")
            message = {"id": str(uuid4()), "name": user, "type": "user_message", "createdAt": ""}
            await socket.emit(
                "client_message", {"message": {**message, "output": f"{user}-prompt"}}
            )
            await receive("stream_start")
            reply = await receive("new_message", type="assistant_message")
            assert reply["output"] == streamed(user)

            click = {"sessionId": session, "action": await receive("action")}
            (await client.post("/project/action", json=click)).raise_for_status()
            reply = await receive("new_message", type="assistant_message")
            assert reply["output"] == f"save {user}-prompt as {user};"

    await both(visit)
