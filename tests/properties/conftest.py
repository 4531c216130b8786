from hypothesis import HealthCheck, settings

from tests.properties import same_examples  # noqa: F401

# The same examples on every run. A test's examples share its secret and its temporary folder.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
