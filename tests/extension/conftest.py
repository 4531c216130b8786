import importlib
import sys
import textwrap

import pytest

from otel_identity import uninstrument
from otel_identity.extension import registry


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Call it to put files on the path. With a version, they are installed as acme-bus."""
    folders = []

    def add(files, version="1.4", entry_point=None):
        (folder := tmp_path / f"site{len(folders)}").mkdir()
        folders.append(folder)
        if version:
            info = f"acme_bus-{version}.dist-info"
            files = {
                **files,
                f"{info}/METADATA": f"Name: acme-bus\nVersion: {version}\n",
                f"{info}/RECORD": "".join(f"{name},,\n" for name in files),
            }
            if entry_point:
                files[f"{info}/entry_points.txt"] = f"[{registry.GROUP}]\nacme-bus = {entry_point}"
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(textwrap.dedent(text))
        monkeypatch.syspath_prepend(folder)
        importlib.invalidate_caches()
        return folder

    yield add
    uninstrument()
    for name in [name for name in sys.modules if name.startswith("acme")]:
        del sys.modules[name]
    if registered := registry._integrations.pop("acme-bus", None):
        for answer in registry._answers(registered):
            answer.remove()
