"""Import time, each in a new interpreter."""

import subprocess
import sys

from benchmarks.speed.ratios import Comparison, compare

_TIMED = "import time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"


def import_time(names: str, rounds: int) -> Comparison:
    """Of the package, and of `names` from it. Each name's module is loaded when it is used."""
    ours = f"from otel_identity import {names}" if names else "import otel_identity"

    def timed(modules: str) -> float:
        return float(subprocess.check_output([sys.executable, "-c", _TIMED.format(modules)]))

    return compare(lambda: timed(ours), lambda: timed("import jwt, opentelemetry.trace"), rounds)
