import asyncio

from opentelemetry import baggage, trace
from opentelemetry.context import Context
from starlette.responses import JSONResponse

from otel_identity import AuthMiddleware, create_token, instrument, trusted_peer, user_session
from tests.support.servers import app_with, eventually
from tests.support.tokens import USERS, assert_no_token, bearer

tracer = trace.get_tracer(__name__)


def test_every_span_gets_the_ids_even_a_new_root(instrumented, spans):
    with user_session("alice", "s1"):
        tracer.start_span("child").end()
        tracer.start_span("root", context=Context()).end()
    tracer.start_span("after").end()
    ids = {"user.id": "alice", "session.id": "s1"}
    assert [dict(span.attributes) for span in spans()] == [ids, ids, {}]


async def test_header_capture_and_baggage_copying_record_no_token(
    monkeypatch, serve, client, spans, logs
):
    for side in ("SERVER", "CLIENT"):
        monkeypatch.setenv(f"OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_{side}_REQUEST", ".*")
    instrument()

    async def copy(request):
        # What BaggageSpanProcessor and Logfire do.
        trace.get_current_span().set_attributes(baggage.get_all())
        return JSONResponse({})

    url = serve(AuthMiddleware(app_with(copy=copy)))

    async def call(user):
        token = create_token(user, "s1")
        headers = {
            **bearer(token),
            "cookie": "id=hunter2",
            "baggage": f"tenant=acme,identity.jwt={token}",
        }
        await client.get(f"{url}/copy", headers=headers)
        with user_session(user, "s1"), trusted_peer():
            await client.get(f"{url}/copy")

    await asyncio.gather(*map(call, USERS))
    await eventually(lambda: len(spans()) == 4 * len(USERS))
    assert any(span.attributes.get("tenant") == "acme" for span in spans())
    assert any("http.request.header.authorization" in span.attributes for span in spans())
    assert not any("hunter2" in span.to_json() for span in spans())
    assert_no_token(*spans(), logs.text)
