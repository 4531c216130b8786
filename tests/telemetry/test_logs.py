import logging

import pytest
from opentelemetry import trace

from otel_identity import LOG_FORMAT, user_session

pytestmark = pytest.mark.usefixtures("instrumented")
logger = logging.getLogger("app.deeply.nested")


def test_the_ready_made_format(logs):
    with user_session("auth0|7", "s1"), trace.get_tracer("test").start_as_current_span("x") as span:
        logger.info("hello %s", "there")
    logger.info("bye")
    first, second = map(logging.Formatter(LOG_FORMAT).format, logs.records)
    trace_id = f"{span.get_span_context().trace_id:032x}"
    assert first.endswith(f"sid=s1 user=auth0|7 trace={trace_id} app.deeply.nested: hello there")
    assert "sid=- user=- trace=- " in second


def test_the_applications_own_values_win(logs):
    with user_session("alice", "s1"):
        logger.info("looked up", extra={"user_id": 7, "trace_id": "mine"})
    (record,) = logs.records
    assert (record.user_id, record.session_id, record.trace_id) == (7, "s1", "mine")
    assert record.funcName == "test_the_applications_own_values_win"


@pytest.mark.parametrize(
    "evil",
    ["a\nsid=bob", "a\rb", "a sid=bob", "a\u2028b", "\x1b[2J", "a\u202eb", "a\x85b", "-", "ok\n"],
)
def test_an_id_cannot_forge_a_line_or_a_field(logs, evil):
    with user_session(evil, evil):
        logger.info("hello")
    line = logging.Formatter(LOG_FORMAT).format(logs.records[0])
    assert line.isprintable()
    assert line.count("sid=") == 1
    assert len(line.split()) == 8
    assert "user=- " not in line


def test_compressed_http2_headers_are_not_logged(logs):
    logging.getLogger("hpack.hpack").debug("Encoded header block to %s", b"\x82\x86huffman")
    assert logs.messages == ["[REDACTED]"]


def test_the_fields_follow_each_change_of_span_and_user(logs):
    tracer = trace.get_tracer("test")
    with user_session("alice", "s1"):
        for _ in range(3):
            with tracer.start_as_current_span("x"):
                logger.info("one")
                logger.info("two", extra={"user_id": "mine"})
                logger.info("three")
                with user_session("bob", "s2"):
                    logger.info("four")
    assert [record.user_id for record in logs.records] == ["alice", "mine", "alice", "bob"] * 3
    assert len({record.trace_id for record in logs.records}) == 3
