"""Calls an API as a user beside one tracer, well and badly: `api_calls.py TRACER API CLOSED`.

The token comes from the environment, so that no line of source has it.
"""

import os
import sys

TRACER, API, CLOSED = sys.argv[1:]

if TRACER == "sentry":
    import sentry_sdk

    sentry_sdk.init(traces_sample_rate=1)
    report, flush, observe = sentry_sdk.capture_exception, sentry_sdk.flush, lambda work: work
elif TRACER == "langfuse":
    from langfuse import get_client, observe

    report, flush = repr, get_client().flush
else:
    import ddtrace.auto  # noqa: F401
    from ddtrace.trace import tracer

    report, flush, observe = repr, tracer.flush, tracer.wrap()


def main():
    import httpx
    import requests

    from otel_identity import instrument, user_session
    from otel_identity.apis import ExternalApi

    instrument(trusted_hosts=["tools.internal"])
    api = ExternalApi("a", hosts=[API, CLOSED], source=lambda user: os.environ["API_TOKEN"])

    @observe
    def call_the_api(get, url, auth):
        return get(url, auth=auth, timeout=60)

    with user_session("dana"):
        for get, auth in ((httpx.get, api.httpx_auth()), (requests.get, api.requests_auth())):
            for url in (f"{API}/200", CLOSED, f"{API}/401"):
                try:
                    call_the_api(get, url, auth)
                except Exception as error:
                    report(error)
    flush()


main()
