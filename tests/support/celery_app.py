import os

import httpx
from celery import Celery, Task

from otel_identity import get_user_id, instrument, set_user_session
from otel_identity.integrations.celery import protect


def make_app(url):
    app = protect(Celery(broker=url, backend=url, set_as_current=False))
    app.conf.result_extended = True

    class OwnHook(Task):
        def before_start(self, task_id, args, kwargs):
            self.request.hook_saw = get_user_id()

    @app.task(name="whoami", shared=False)
    def whoami(before=()):
        return [*before, get_user_id()]

    @app.task(name="retrying", bind=True, base=OwnHook, shared=False)
    def retrying(self):
        if self.request.retries < 2:
            raise self.retry(countdown=0.1)
        return [self.request.hook_saw, get_user_id()]

    @app.task(name="call", shared=False)
    def call(target):
        return httpx.get(target, verify=False).json()["user"]

    @app.task(name="careless", shared=False)
    def careless():
        set_user_session("mallory", "s0")
        raise KeyError

    return app


if "CELERY_TEST_URL" in os.environ:
    instrument()
    app = make_app(os.environ["CELERY_TEST_URL"])
