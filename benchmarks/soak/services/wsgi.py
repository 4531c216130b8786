"""Flask in gunicorn's forked workers, which share a `requests.Session` made before the fork."""

import os
from typing import Any

import flask
import requests
from gunicorn.app.base import BaseApplication

from benchmarks.soak import plants
from benchmarks.soak.plan import TIMEOUT
from benchmarks.soak.processes import favour_throughput
from benchmarks.soak.routes import SERVICES
from benchmarks.soak.services.onward import next_url
from benchmarks.soak.services.worker import Worker
from examples.processes import exit_with_parent
from otel_identity import WSGIAuthMiddleware


def make_app(worker: Worker) -> Any:
    app, session = flask.Flask(__name__), requests.Session()
    session.trust_env = False

    @app.post("/open")
    @app.post("/guarded")
    def relay() -> Any:
        number, hold = int(flask.request.args["number"]), float(flask.request.args["hold"])
        body = flask.request.get_data()
        before = worker.hop(number, body)
        response = session.post(next_url(number, hold), data=body, timeout=TIMEOUT)
        response.raise_for_status()
        return [before, *response.json(), worker.hop(number, body)]

    guarded = WSGIAuthMiddleware(app, exempt_paths=["/open"])

    def outermost(environ: dict[str, Any], start_response: Any) -> Any:
        baggage = environ.get("HTTP_BAGGAGE", "")
        worker.count_request(int(environ["REMOTE_PORT"]), baggage)
        if "leaked-token" in worker.plants:
            plants.leak(baggage)
        return guarded(environ, start_response)

    return outermost


def serve(fd: int) -> None:
    worker = Worker()

    def in_fork(_arbiter: Any, forked: Any) -> None:
        exit_with_parent()
        worker.name += f".{forked.age - 1}"
        worker.open_control(forked.age - 1)

    options = {
        "bind": f"fd://{fd}",
        "preload_app": True,
        "workers": SERVICES["wsgi"].forks,
        # The first server has threads; the second has sync workers, with one context for all.
        "threads": 4 if os.environ["SOAK_NAME"].endswith("-0") else 1,
        "keepalive": 0,  # Each request may go to any fork.
        "timeout": 0,  # A fork that was replaced would take its ledger with it.
        "control_socket_disable": True,
        "post_fork": in_fork,
    }

    class Gunicorn(BaseApplication):
        def load_config(self) -> None:
            for name, value in options.items():
                self.cfg.set(name, value)

        def load(self) -> Any:
            app = make_app(worker)
            favour_throughput()
            return app

    Gunicorn().run()
