"""Have `warm_server.py` run this process's program, and stand in for it until it ends."""

import os
import sys

# Not for a program that tests the order of imports, or whose process id matters.
PROGRAMS = (
    "examples.demo.serve",
    "manual_example.py",
    "mcp_sdk.py",
    "mcp_tools.py",
    "tests.support.mesh_service",
    "tests.support.redis_a2a",
)
# The server and its modules have read these already.
READ_AT_IMPORT = (
    "FASTMCP_",
    "OTEL_INSTRUMENTATION_A2A_",
    "OTEL_PROPAGATORS",
    "OTEL_PYTHON_",
    "OTEL_SPAN_",
    "PYTHONWARNINGS",
)


def hand_over():
    """Returns only if this process must run its program itself."""
    address = os.getenv("WARM_SERVER")
    program = next((each for each in sys.orig_argv[1:] if each not in ("-P", "-m")), "")
    if not address or os.path.basename(program) not in PROGRAMS:
        return
    if any(name.startswith(READ_AT_IMPORT) for name in os.environ):
        return
    code = _run_at(address, program)
    os._exit(code if code >= 0 else 128 - code)


def _run_at(address, program):
    import json
    import signal
    import socket

    files = [fd for fd in map(int, os.listdir("/dev/fd")) if _is_open(fd)]
    is_module = sys.argv[0] == "-m"
    home = os.getcwd() if is_module else os.path.dirname(os.path.abspath(program))
    request = {
        "argv": [program, *sys.argv[1:]],
        "is_module": is_module,
        "path": sys.path if sys.flags.safe_path else [home, *sys.path],
        "cwd": os.getcwd(),
        "env": dict(os.environ),
        "files": files,
    }
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], files)
        server.sendall(json.dumps(request).encode() + b"\n")
        for each in signal.SIGINT, signal.SIGTERM:
            signal.signal(each, lambda number, _: server.sendall(bytes([number])))
        # Or a pipe that the program has closed would stay open.
        for fd in set(files) - {2}:
            os.close(fd)
        try:
            return int(server.recv(8))
        except (OSError, ValueError):
            print("tests/support/warm_server.py has ended.", file=sys.stderr, flush=True)
            return 1


def _is_open(fd):
    try:
        os.fstat(fd)
    except OSError:
        return False
    return True
