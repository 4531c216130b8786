"""The requests that Gradio's page makes."""

import json
from uuid import uuid4


class Tab:
    def __init__(self, client):
        self.client, self.session = client, uuid4().hex

    async def function(self, name):
        config = (await self.client.get("/config")).raise_for_status().json()
        (found,) = [each for each in config["dependencies"] if each["api_name"] == name]
        return {"fn_index": found["id"], "session_hash": self.session}

    async def post(self, path, name, **body):
        body = {**await self.function(name), **body}
        return (await self.client.post(f"/gradio_api/{path}", json=body)).raise_for_status().json()

    async def join(self, name, *data):
        return (await self.post("queue/join", name, data=data))["event_id"]

    async def result(self, output=0):
        """One output of the event that this tab has in the queue."""
        query = {"session_hash": self.session}
        async with self.client.stream("GET", "/gradio_api/queue/data", params=query) as response:
            lines = [line async for line in response.aiter_lines() if line.startswith("data:")]
        messages = [json.loads(line.removeprefix("data:")) for line in lines]
        (last,) = [each for each in messages if each["msg"] == "process_completed"]
        assert last["success"], last
        return last["output"]["data"][output]

    async def run(self, name, *data, output=0):
        await self.join(name, *data)
        return await self.result(output)
