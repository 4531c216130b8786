"""A real PostgreSQL on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.peers import need
from tests.support.processes import child
from tests.support.servers import free_port, wait_for


@contextmanager
def postgres_server():
    """Yields the superuser's connection string."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")]
    initdb, port = Path(need(found[0], "PostgreSQL")), free_port()
    # It refuses to run as root, and no other user can enter pytest's folders.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        as_user = {"user": user, "cwd": folder}
        made = [initdb, "-D", "data", "-U", "postgres", "-A", "trust", "--no-sync"]
        subprocess.run(made, check=True, capture_output=True, **as_user)
        options = ["-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", ""]
        with child(initdb.with_name("postgres"), *options, **as_user) as process:
            wait_for(lambda: "ready to accept" in process.output() or process.poll() is not None)
            try:
                yield f"host=127.0.0.1 port={port} dbname=postgres user=postgres"
            finally:
                process.send_signal(signal.SIGINT)  # SIGTERM would wait for every client.
