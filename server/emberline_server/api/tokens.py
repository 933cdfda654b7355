"""Bearer tokens. Only their hashes are kept, and a running server sees each change at once."""

import hashlib
import re
import secrets
from pathlib import Path
from typing import Any

from emberline_core.errors import EmberlineError, suggestion
from emberline_server.store.disk import disk_errors, lock, now, read_record, write_record


def _hash(token: str) -> str:
    """Tokens are 256 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(token.encode()).hexdigest()


class Tokens:
    def __init__(self, home: Path) -> None:
        self._path = home / "tokens.json"

    def in_use(self) -> bool:
        """Whether a token was ever made. Revoking the last one must not open the server to all."""
        return self._path.exists()

    def created(self) -> dict[str, str]:
        """The date of each token, by its name."""
        return {name: entry["created"] for name, entry in self._read().items()}

    def owner(self, token: str) -> str | None:
        """The name of a valid token."""
        wanted = _hash(token)
        return next((name for name, entry in self._read().items() if entry["sha256"] == wanted), None)

    def create(self, name: str) -> str:
        """A new token, which cannot be shown again."""
        if not re.fullmatch(r"[\w.@-]{1,64}", name):
            raise EmberlineError(f"{name!r} cannot name a token. Use up to 64 letters, digits and . _ @ -.")
        with disk_errors(self._path.parent), lock(self._path):
            entries = self._read()
            if name in entries:
                raise EmberlineError(f"A token is called {name} already. Revoke it, or choose another name.")
            token = f"emberline_{secrets.token_urlsafe(32)}"
            write_record(self._path, {"tokens": entries | {name: {"sha256": _hash(token), "created": now()}}})
        return token

    def revoke(self, name: str) -> None:
        with disk_errors(self._path.parent), lock(self._path):
            entries = self._read()
            if entries.pop(name, None) is None:
                hint = suggestion(name, entries) if entries else "There are none."
                raise EmberlineError(f"No token is called {name}. {hint}")
            write_record(self._path, {"tokens": entries})

    def _read(self) -> dict[str, Any]:
        if not self.in_use():
            return {}
        entries = (read_record(self._path) or {}).get("tokens")
        if not isinstance(entries, dict):
            raise EmberlineError(
                f"{self._path} is damaged, so no token is accepted. Restore it, or delete it and start anew."
            )
        return entries
