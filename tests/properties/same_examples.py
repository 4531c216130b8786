"""Make a seeded Hypothesis test try the same examples on every run.

Hypothesis mixes in literals from each of the project's modules that has been imported, and has no
setting for that. The examples would then depend on which tests the worker had run before.
"""

from hypothesis.internal.conjecture import providers

providers.is_local_module_file = lambda _path: False
