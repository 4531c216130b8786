"""A plain HTTP server in a thread, which keeps what is posted to it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass(frozen=True)
class Post:
    path: str
    headers: dict[str, str]
    body: bytes


@dataclass(frozen=True)
class Recorder:
    url: str
    posts: list[Post] = field(repr=False)


@contextmanager
def recorder() -> Iterator[Recorder]:
    """Answers every POST with an empty 200, which is also OTLP's word for success."""
    posts: list[Post] = []

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            headers = {name.lower(): ",".join(self.headers.get_all(name)) for name in self.headers}
            posts.append(Post(self.path, headers, body))
            self.send_response(200)
            self.send_header("content-length", "0")
            self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            """Stay out of the demo's output."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield Recorder(f"http://127.0.0.1:{server.server_port}", posts)
        finally:
            server.shutdown()
