"""Which Jaeger and Collector to run, and for how long."""

import argparse
import shutil
import time
from contextlib import suppress
from pathlib import Path

from examples.demo_jaeger.stack import Stack
from examples.processes import ROOT

_BUILT = ROOT / ".tools/bin"
# Each option, and the name of the official build.
_OFFICIAL = {"jaeger": "jaeger", "otelcol": "otelcol-contrib"}
_NO_UI = """\
The Jaeger that `make` built has the whole API, but a placeholder in place of the UI. For the UI,
put the official `jaeger` on your PATH, or use collector/compose.yaml.
"""


def parse(parser: argparse.ArgumentParser, *, stop_after: float) -> argparse.Namespace:
    add = parser.add_argument
    about = "keep the servers running for this long at the end (default: %(default)s)"
    add("--stop-after", type=float, default=stop_after, metavar="SECONDS", help=about)
    for name, official in _OFFICIAL.items():
        default = shutil.which(official) or str(_BUILT / name)
        about = f"default: {official} on the PATH, or else .tools/bin/{name}"
        add(f"--{name}", type=lambda path: Path(path).absolute(), default=default, help=about)
    args = parser.parse_args()
    for path in (args.jaeger, args.otelcol):
        if not path.is_file():
            parser.error(f"{path} is missing: run `make peers`")
    return args


def wait(stack: Stack, args: argparse.Namespace) -> None:
    if args.stop_after <= 0:
        return
    if args.jaeger.parent == _BUILT:
        print(_NO_UI)
    with suppress(KeyboardInterrupt):
        print(f"Ctrl-C stops the servers. So does waiting {args.stop_after:g} s.", flush=True)
        deadline = time.monotonic() + args.stop_after
        while time.monotonic() < deadline:
            stack.check_running()
            time.sleep(0.2)
