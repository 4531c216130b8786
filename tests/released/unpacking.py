"""Take a release from git without its package, and point its private names at placeholders.

What is private is decided from the release alone, so no change to today's package can alter it.
The text is rewritten, as no import hook would reach every process that a test starts, or the
programs that tests keep in strings. A line that names only public things stays as it was.
"""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
INSIDE = Path(__file__).with_name("inside")

_DOTTED = r"otel_identity(?:\.\w+)*"
_NAME = r"\w+(?: as \w+)?"
_FROM = re.compile(rf"\bfrom ({_DOTTED}) import (\([^)]*\)|{_NAME}(?:, {_NAME})*)")
_IMPORT = re.compile(r"\bimport (otel_identity(?:\.\w+)+)(?: as (\w+))?")
# Only these take a string for a name. Elsewhere it is something like a span's attribute.
_PATCHED = re.compile(rf"""(\b(?:patch|patch\.\w+|setattr|delattr)\(\s*["'])({_DOTTED})(?=["'])""")
_LOOKED_UP = re.compile(
    rf"""\b(?:sys\.modules\[|(?:importlib\.)?import_module\()(["'])({_DOTTED})\1[])]"""
)


def unpack(commit, folder):
    archive = subprocess.run(
        ["git", "archive", commit, ".", ":!otel_identity"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        problem = archive.stderr.decode().strip()
        sys.exit(f"Cannot read release {commit} ({problem}). Try `git fetch --unshallow`.")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)

    public = public_names((folder / "tests/test_public_api.py").read_text())
    for path in [*folder.rglob("*.py"), *folder.rglob("*.md")]:
        path.write_text(hide_private(path.read_text(), public))
    # httpx's default of five seconds is too short for a busy machine.
    for path in folder.glob("tests/support/*.py"):
        path.write_text(path.read_text().replace("AsyncClient()", "AsyncClient(timeout=300)"))
    for path in (*INSIDE.glob("*.py"), ROOT / "tests/properties/same_examples.py"):
        shutil.copy(path, folder)
    (folder / "still_fits.py").rename(folder / "tests/test_still_fits.py")
    # Some tests take an earlier release from git, to run it beside the package.
    (folder / ".git").symlink_to(ROOT / ".git")


def public_names(source):
    """Each dotted name in a release's `API` table, and the packages that lead to it."""
    (table,) = (
        node.value
        for node in ast.parse(source).body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "API"
    )
    names = [
        f"{module.value}.{name.value}".split(".")
        for module, members in zip(table.keys, table.values, strict=True)
        for name in members.keys
    ]
    return {".".join(parts[: end + 1]) for parts in names for end in range(len(parts))}


def hide_private(text, public):
    def placeholder(dotted):
        return dotted.replace(".", "__")  # It needs no quotes, so it can stand inside any string.

    def from_import(match):
        module, kept, hidden = match[1], [], []
        for entry in re.findall(_NAME, re.sub("#.*", "", match[2])):
            name, _, alias = entry.partition(" as ")
            if f"{module}.{name}" in public:
                kept.append(entry)
            else:
                hidden.append(f"{placeholder(f'{module}.{name}')} as {alias or name}")
        if not hidden:
            return match[0]
        statements = [f"from {module} import {', '.join(kept)}"] if kept else []
        statements.append(f"from private_names import {', '.join(hidden)}")
        return "; ".join(statements) + "\n" * match[0].count("\n")  # Line numbers stay true.

    def plain_import(match):
        if match[1] in public:
            return match[0]
        return f"from private_names import {placeholder(match[1])} as {match[2] or 'otel_identity'}"

    def patched(match):
        return match[0] if match[2] in public else f"{match[1]}private_names.{match[2]}"

    def looked_up(match):
        quote, name = match.groups()
        hidden = f"__import__({quote}private_names{quote}).{placeholder(name)}"
        return match[0] if name in public else hidden

    text = _IMPORT.sub(plain_import, _FROM.sub(from_import, text))
    return _LOOKED_UP.sub(looked_up, _PATCHED.sub(patched, text))
