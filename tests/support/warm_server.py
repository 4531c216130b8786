"""Imports the agent frameworks once, then forks for each `stand_in.py` that calls.

The fork gets the caller's files, folder, environment and signals, and is killed if the caller is.
It imports our own code anew. The server ends when its stdin does.

Unlike a new process, the fork is outside its caller's session, buffers its output by the line, and
does not flush a file that it leaves open. Its death by a signal is the caller's exit code 128 + N.
"""

import atexit
import fcntl
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import sys
import threading
from contextlib import suppress

FRAMEWORKS = (
    "a2a.server.routes",
    "fasta2a.pydantic_ai",
    "fastapi",
    "fastmcp.server.server",
    "fastmcp_tasks.client",
    "mcp.server.mcpserver",
    "pydantic_ai.mcp",
    "pydantic_ai.models.function",
    "opentelemetry.exporter.otlp.proto.http.trace_exporter",
    "opentelemetry.instrumentation.asgi",
    "opentelemetry.instrumentation.httpx",
    "httpcore",
    "jwt",
    "uvicorn",
)


def next_caller(listener):
    """Returns in a fork."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        caller, _ = listener.accept()
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return caller
        caller.close()
    os._exit(0)


def supervise(pid, caller, signals):
    def pass_signals_on():
        with suppress(OSError):
            while number := signals.read(1):
                os.kill(pid, number[0])
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    threading.Thread(target=pass_signals_on, daemon=True).start()
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with suppress(OSError):
        caller.sendall(str(code).encode())
    os._exit(0)


def take_files(received, numbers):
    out_of_the_way = [fcntl.fcntl(fd, fcntl.F_DUPFD, max(numbers) + 1) for fd in received]
    for fd in received:
        os.close(fd)
    for fd, number in zip(out_of_the_way, numbers, strict=True):
        os.dup2(fd, number)
        os.close(fd)
    # The server's own streams remember what kind of file they were opened on.
    sys.stdin, sys.stdout, sys.stderr = (
        os.fdopen(fd, mode, buffering=1, closefd=False) for fd, mode in enumerate("rww")
    )


def run(argv, is_module, path, cwd, env):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv, sys.path = argv, path
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    if is_module:
        runpy.run_module(argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(argv[0], run_name="__main__")


def leave_if(succeeded):
    """The last exit handler. Taking the frameworks apart would cost as much as the whole start."""
    if succeeded.is_set():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def main():
    atexit.register(leave_if, succeeded := threading.Event())
    for name in FRAMEWORKS:
        importlib.import_module(name)
    gc.freeze()
    with socket.socket(fileno=int(sys.argv[1])) as listener:
        caller = next_caller(listener)
    with caller, caller.makefile("rb") as stream:
        _, files, _, _ = socket.recv_fds(caller, 1, 64)
        request = json.loads(stream.readline())
        if pid := os.fork():
            for fd in files:
                os.close(fd)
            supervise(pid, caller, stream)
    take_files(files, request.pop("files"))
    run(**request)
    succeeded.set()


if __name__ == "__main__":
    main()
