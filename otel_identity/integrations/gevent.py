"""gevent: its server keeps a second copy of a request's headers, token included."""

from otel_identity.extension.declarations import BuiltIn
from otel_identity.inbound.wsgi.edge import HEADER_COPIES
from otel_identity.session.outliving import RUNNERS

INTEGRATIONS = [
    BuiltIn(
        "gevent",
        distribution="gevent",
        tested=">=25.9",
        doctor=None,
        hooks=[HEADER_COPIES.answer("headers_raw"), RUNNERS.answer("gevent")],
    )
]
