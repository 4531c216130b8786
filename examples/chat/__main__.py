"""Start the chat, the demo's agents, a provider and a contacts API, and print the address."""

import argparse
import os
import socket
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import uvicorn

from examples.chat import app
from examples.chat.broker import BROKER_PATH
from examples.chat.local_provider.process import NOTE_SCOPE, running
from examples.chat.settings import PROVIDER_VARIABLES
from examples.chat.sign_in import CALLBACK_PATH
from examples.demo.launcher import launch
from examples.processes import LaunchError, run_main
from otel_identity import ConfigurationError

CONTACTS_API = {"contacts": "examples.chat.contacts_api:app"}


def main() -> None:
    args = _parse_arguments()
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(args.port))
        # `localhost` here and 127.0.0.1 for the provider make them two sites, as in production.
        port = listener.getsockname()[1]
        url = os.getenv("CHAT_URL") or f"http://localhost:{port}"
        env = {"CHAT_URL": url, "CHAT_DATABASE": str(args.data / "sessions.sqlite3")}
        agents_env = {
            "DEMO_REQUIRE_AUTH": "false",
            "OTEL_IDENTITY_WORKSPACE_ROOT": str(args.data / "workspaces"),
        }
        logs = args.data / "logs"
        logs.mkdir(parents=True, exist_ok=True)
        if args.no_provider:
            env |= dict.fromkeys((*PROVIDER_VARIABLES, "CHAT_OIDC_CLIENT_ID"), "")
        elif not any(map(os.getenv, PROVIDER_VARIABLES)):
            env |= stack.enter_context(running(url.rstrip("/") + CALLBACK_PATH, logs, args.data))
            agents_env["DEMO_NOTE_SCOPE"] = NOTE_SCOPE
            api_env = {name: env.pop(name) for name in list(env) if name.startswith("CONTACTS_")}
            # Launched apart from the agents: it has neither their key nor their trust.
            outside = stack.enter_context(launch(CONTACTS_API, env=api_env, log_dir=logs))
            env["CHAT_CONTACTS_URL"] = f"{outside.urls['contacts']}/contacts"
        if contacts_url := env.get("CHAT_CONTACTS_URL") or os.getenv("CHAT_CONTACTS_URL"):
            agents_env["DEMO_CONTACTS_API"] = contacts_url
            agents_env["DEMO_BROKER_URL"] = f"http://127.0.0.1:{port}{BROKER_PATH}"

        print("Starting the agents…", flush=True)
        agents = stack.enter_context(
            launch(env=agents_env, log_dir=logs, trusts=[f"127.0.0.1:{port}"])
        )
        # The chat signs with the agents' key, and no other.
        for name in [name for name in os.environ if name.startswith("JWT_")]:
            del os.environ[name]
        os.environ.update(agents.env | env | {"CHAT_AGENT_URL": agents.urls["front"]})

        config = uvicorn.Config(app.main(), log_config=None, timeout_graceful_shutdown=5)
        print(f"\nOpen {url}\n\nThe agents' logs are in {logs}.")
        print(f"Ctrl-C stops everything. So does waiting {args.stop_after:g} s.\n", flush=True)
        _serve(uvicorn.Server(config), listener, args.stop_after)


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m examples.chat", description=__doc__)
    add = parser.add_argument
    add("--port", type=int, default=8400, help="0 picks a free one (default: %(default)s)")
    add(
        "--data",
        type=lambda path: Path(path).absolute(),
        default="data/chat",
        metavar="DIR",
        help="for the sessions, the notes and the agents' logs (default: %(default)s)",
    )
    add("--no-provider", action="store_true", help="run with no way to sign in")
    add("--stop-after", type=float, default=3600, metavar="SECONDS", help="default: %(default)s")
    return parser.parse_args()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise LaunchError(f"Cannot listen on port {port}: {error}. Try --port 0.") from None


def _serve(server: uvicorn.Server, listener: socket.socket, seconds: float) -> None:
    timer = threading.Timer(seconds, setattr, (server, "should_exit", True))
    timer.daemon = True
    timer.start()
    server.run([listener])


if __name__ == "__main__":
    try:
        run_main(main)
    except (ConfigurationError, OSError) as error:
        sys.exit(str(error))
