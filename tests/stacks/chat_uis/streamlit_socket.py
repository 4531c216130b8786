"""The messages that Streamlit's page exchanges with its server."""

from contextlib import asynccontextmanager

from streamlit.proto.BackMsg_pb2 import BackMsg
from streamlit.proto.ForwardMsg_pb2 import ForwardMsg
from websockets.asyncio.client import connect

from tests.support.deadline import DEADLINE


class Page:
    def __init__(self, client, socket):
        self.client, self.socket = client, socket
        self.widgets = {}  # by label: the widget, and the fragment that it is in

    async def receive(self, kind):
        """The messages up to the next one of that kind."""
        messages = []
        while not (messages and messages[-1].HasField(kind)):
            messages.append(ForwardMsg.FromString(await self.socket.recv()))
        return messages

    async def send(self, label=None, **value):
        """Run the script, or only the fragment that has the changed widget."""
        state = {"query_string": ""}
        if label:
            widget, fragment = self.widgets[label]
            changed = {"widgets": [{"id": widget.id, **value}]}
            state.update(widget_states=changed, fragment_id=fragment)
        await self.socket.send(BackMsg(rerun_script=state).SerializeToString())

    async def run(self, label=None, **value):
        """The texts that the run has left on the page."""
        await self.send(label, **value)
        messages, texts = await self.receive("script_finished"), {}
        for message in messages:
            if message.HasField("new_session"):
                self.session = message.new_session.initialize.session_id
            if kind := message.delta.new_element.WhichOneof("type"):
                element = getattr(message.delta.new_element, kind)
                assert kind != "exception", element
                if kind == "markdown":
                    texts[tuple(message.metadata.delta_path)] = element.body
                elif hasattr(element, "id"):
                    name = getattr(element, "label", kind)
                    self.widgets[name] = element, message.delta.fragment_id
        self.was_only_a_fragment = (
            messages[-1].script_finished == ForwardMsg.FINISHED_FRAGMENT_RUN_SUCCESSFULLY
        )
        return [text for text in texts.values() if text]

    async def download(self, label):
        file = {"file_id": self.widgets[label][0].deferred_file_id}
        request = {"request_id": "1", "session_id": self.session, "deferred_file": file}
        await self.socket.send(BackMsg(backend_operation_request=request).SerializeToString())
        reply = (await self.receive("backend_operation_response"))[-1].backend_operation_response
        assert reply.deferred_file.url, reply
        return (await self.client.get(reply.deferred_file.url)).text


@asynccontextmanager
async def open_page(client):
    origin = str(client.base_url).rstrip("/")
    await client.get("/_stcore/health")  # It sets the XSRF cookie.
    cookies = "; ".join(f"{name}={value}" for name, value in client.cookies.items())
    async with connect(
        f"ws{origin.removeprefix('http')}/_stcore/stream",
        origin=origin,
        subprotocols=["streamlit", client.cookies["_streamlit_xsrf"]],
        additional_headers={"cookie": cookies},
        proxy=None,
        open_timeout=DEADLINE,
        ping_interval=None,
    ) as socket:
        page = Page(client, socket)
        await page.run()
        yield page


async def sign_in(client, user):
    async with open_page(client) as page:
        await page.send("Log in", trigger_value=True)
        login = (await page.receive("auth_redirect"))[-1].auth_redirect.url
    at_provider = (await client.get(login)).headers["location"]
    callback = (await client.get(f"{at_provider}&user={user}")).headers["location"]
    await client.get(callback)
