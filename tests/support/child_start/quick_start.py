"""Runs early in each Python that a test starts.

Most of them import a framework, answer a few requests and end. A third of that time would go to
looking through the framework's modules for garbage, as they load and again at the exit.
"""

import atexit
import gc
import sys


def apply():
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # httpx loads its command line, with click and rich, wherever those are installed.
    sys.modules["httpx._main"] = None
