"""Import time, each in a new interpreter."""

import subprocess
import sys

from benchmarks.speed.ratios import Comparison, compare

_TIMED = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"


def import_time(rounds: int) -> Comparison:
    def timed(modules: str) -> float:
        return float(subprocess.check_output([sys.executable, "-c", _TIMED.format(modules)]))

    return compare(
        lambda: timed("otel_identity"), lambda: timed("jwt, opentelemetry.trace"), rounds
    )
