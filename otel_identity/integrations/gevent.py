"""gevent: its server keeps a second copy of the headers, and its threads are only greenlets."""

import sys

from otel_identity.extension.declarations import BuiltIn
from otel_identity.inbound.wsgi.edge import HEADER_COPIES
from otel_identity.session.outliving import RUNNERS
from otel_identity.tokens.loops import REAL_THREADS, Apply


def _real_threads() -> Apply | None:
    monkey = sys.modules.get("gevent.monkey")
    if monkey is None or not monkey.is_module_patched("threading"):
        return None
    apply: Apply = sys.modules["gevent"].get_hub().threadpool.apply
    return apply


INTEGRATIONS = [
    BuiltIn(
        "gevent",
        distribution="gevent",
        tested=">=25.9",
        doctor=None,
        hooks=[
            HEADER_COPIES.answer("headers_raw"),
            REAL_THREADS.answer(_real_threads),
            RUNNERS.answer("gevent"),
        ],
    )
]
