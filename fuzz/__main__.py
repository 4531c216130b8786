"""Run each target for a bounded time, in its own process and its own temporary folder."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fuzz.targets import TARGETS

ROOT = Path(__file__).parents[1]
FINDINGS = ROOT / ".fuzz"
# Public, and the same in every run, so that a finding can be replayed.
SECRET = "a public phrase that only the fuzzer signs with"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"default: all of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=25, help="for each target (default: 25)")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run one saved input only")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more")
    for name in [name for name in os.environ if name.startswith(("JWT_", "OTEL_"))]:
        del os.environ[name]
    os.environ.update(JWT_SECRET=SECRET, PYTHONPATH=str(ROOT))
    FINDINGS.mkdir(exist_ok=True)
    passed = [run(name, options.seconds, options.replay) for name in options.targets or TARGETS]
    return 0 if all(passed) else 1


def run(name: str, seconds: int, replay: Path | None) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(TARGETS[name].seeds()):
            (corpus / str(number)).write_bytes(seed)
        env = {**os.environ, "OTEL_IDENTITY_WORKSPACE_ROOT": str(Path(folder, "workspaces"))}
        flags = [
            f"-max_total_time={seconds}",
            f"-artifact_prefix={FINDINGS / name}-",
            "-max_len=8192",
            "-timeout=10",
            "-print_final_stats=1",
        ]
        result = subprocess.run(
            [sys.executable, "-m", "fuzz.worker", name, *flags, (replay or corpus).absolute()],
            cwd=folder,
            env=env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=seconds + 120,
        )
    if result.returncode:
        print(*result.stdout.splitlines()[-40:], sep="\n")
    counted = re.search(r"number_of_executed_units: (\d+)", result.stdout)
    verdict = f"FAILED; see {FINDINGS.name}/" if result.returncode else "ok"
    print(f"{name:<14}{int(counted[1]) if counted else 0:>10,} executions  {verdict}", flush=True)
    return result.returncode == 0


if __name__ == "__main__":
    sys.exit(main())
