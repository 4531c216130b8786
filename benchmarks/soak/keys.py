"""The signer's key files, and the steps of a rotation as docs/keys.md gives them."""

from pathlib import Path

from otel_identity.tokens.key_generation import new_pair


class KeyFiles:
    def __init__(self, folder: Path) -> None:
        self._private, self._public = folder / "private.pem", folder / "public.pem"
        self._old_private, self._old_public = new_pair("ES256")
        self._new_private, self._new_public = new_pair("ES256")
        _replace(self._private, self._old_private)
        _replace(self._public, self._old_public)
        self.env = {
            "JWT_PRIVATE_KEY_FILE": str(self._private),
            "JWT_PUBLIC_KEY_FILE": str(self._public),
        }

    def accept_new(self) -> None:
        _replace(self._public, self._old_public + self._new_public)

    def sign_with_new(self) -> None:
        _replace(self._private, self._new_private)

    def drop_old(self) -> None:
        _replace(self._public, self._new_public)


def _replace(path: Path, text: str) -> None:
    draft = path.with_suffix(".new")
    draft.touch(0o600)
    draft.write_text(text)
    draft.replace(path)
