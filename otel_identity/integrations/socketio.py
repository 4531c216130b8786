"""python-socketio and python-engineio, which are also beneath Flask-SocketIO and Chainlit."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from otel_identity.errors import Reason
from otel_identity.extension import Integration, Patch, shared_worker
from otel_identity.extension.declarations import Advice
from otel_identity.inbound.asgi import edge as asgi
from otel_identity.inbound.wsgi import edge as wsgi
from otel_identity.session.carrying import carry
from otel_identity.session.work import Block, current_binding


def _carry_event(start: Callable[..., Any]) -> Callable[..., Any]:
    """Each event is handled in a new daemon thread or task, which may outlast its request.

    The application's own background tasks start here too. Those often serve every connection.
    """

    def wrapper(self: Any, target: Any, *args: Any, **kwargs: Any) -> Any:
        is_event = getattr(target, "__name__", None) == "_handle_event_internal"
        return start(self, carry(target) if is_event else target, *args, **kwargs)

    return wrapper


def _must_exist(handle_event: Callable[..., Any]) -> Callable[..., Any]:
    """`_carry_event` knows an event by this name, and would not notice that it had changed."""
    return handle_event


def _as_the_connection(handle: Callable[..., Any]) -> Callable[..., Any]:
    """With polling, each packet is a request, and a client may send its credential only once."""

    def wrapper(self: Any, eio_sid: str, *args: Any, **kwargs: Any) -> Any:
        with _block_for(self.environ.get(eio_sid, {})):
            return handle(self, eio_sid, *args, **kwargs)

    async def async_wrapper(self: Any, eio_sid: str, *args: Any, **kwargs: Any) -> Any:
        with _block_for(self.environ.get(eio_sid, {})):
            return await handle(self, eio_sid, *args, **kwargs)

    return async_wrapper if inspect.iscoroutinefunction(handle) else wrapper


def _block_for(environ: dict[str, Any]) -> AbstractContextManager[Any]:
    """A request's own credential counts first, even if it is bad."""
    handshake = environ.get(wsgi.ENVIRON_KEY) or asgi.Inbound.of(environ.get("asgi.scope", {}))
    binding = current_binding()
    if handshake and handshake.binding.identity and binding and binding.reason is Reason.MISSING:
        return Block(handshake.binding)
    return nullcontext()


def _server_patches(server: str) -> list[Patch]:
    return [
        Patch(f"{server}._handle_connect", _as_the_connection, protects="propagation"),
        Patch(f"{server}._handle_event", _as_the_connection, protects="propagation"),
        Patch(f"{server}.start_background_task", _carry_event, protects="propagation"),
        Patch(f"{server}._handle_event_internal", _must_exist, protects="propagation"),
    ]


INTEGRATIONS = [
    Integration(
        "engineio",
        distribution="python-engineio",
        tested=">=4.15,<4.16",
        patches=[
            # The first connection starts it, and it then closes every connection that times out.
            shared_worker("engineio.async_server:AsyncServer._service_task"),
            shared_worker("engineio.server:Server._service_task"),
        ],
        doctor=Advice("server"),
    ),
    Integration(
        "socketio",
        distribution="python-socketio",
        tested=">=5.20,<5.21",
        patches=[
            # Started by the first connection, it runs other servers' disconnects and callbacks.
            shared_worker("socketio.async_pubsub_manager:AsyncPubSubManager._thread"),
            shared_worker("socketio.pubsub_manager:PubSubManager._thread"),
            *_server_patches("socketio.async_server:AsyncServer"),
            *_server_patches("socketio.server:Server"),
        ],
        doctor=Advice("server", relies_on=("engineio",)),
    ),
]
