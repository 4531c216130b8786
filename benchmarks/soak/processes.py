"""How the soak's processes are started and tuned."""

import gc
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from examples.processes import ROOT, Child

LAST_LINES = 15
MCP1_PYTHON = ROOT / ".stacks/soak/bin/python"  # `make soak` builds it.


def start_module(
    module: str,
    arguments: Sequence[object],
    env: Mapping[str, str],
    log: Path,
    fds: Sequence[int] = (),
    python: object = sys.executable,
) -> Child:
    """The module must call `exit_with_parent`. A restart keeps what is in `log`, for the audit."""
    command = [python, "-m", module, *arguments]
    return Child(command, env=env, log=log, append=True, fds=fds, watches_lifeline=True)


def favour_throughput() -> None:
    """Many busy processes share few cores. Call it once the imports are done."""
    gc.freeze()
    gc.set_threshold(20_000)
    if hasattr(os, "SCHED_BATCH"):
        # A process that wakes another then keeps its core, and its warm caches.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
