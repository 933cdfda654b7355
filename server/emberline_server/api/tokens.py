"""Bearer tokens and their roles. Only hashes are kept, and a running server sees each change at once."""

import hashlib
import re
import secrets
from pathlib import Path
from typing import Any, get_args

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.protocol import Role
from emberline_server.jobs.callers import Caller
from emberline_server.store.disk import disk_errors, lock, now, read_record, write_record

TOKENS_VERSION = 2  # format 1 has no roles, so a version that reads only that would give a reader every right


def _hash(token: str) -> str:
    """Tokens are 256 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(token.encode()).hexdigest()


class Tokens:
    def __init__(self, home: Path) -> None:
        self._path = home / "tokens.json"

    def in_use(self) -> bool:
        """Whether a token was ever made. Revoking the last one must not open the server to all."""
        return self._path.exists()

    def listed(self) -> list[tuple[str, Role, str]]:
        """Each token's name, role and date."""
        return [(name, entry["role"], entry["created"]) for name, entry in self._read().items()]

    def holder(self, token: str) -> Caller | None:
        """Of a valid token."""
        wanted = _hash(token)
        found = (
            Caller(name, each["role"]) for name, each in self._read().items() if each["sha256"] == wanted
        )
        return next(found, None)

    def create(self, name: str, role: Role = "operator") -> str:
        """A new token, which cannot be shown again."""
        if not re.fullmatch(r"[\w.@-]{1,64}", name):
            raise EmberlineError(f"{name!r} cannot name a token. Use up to 64 letters, digits and . _ @ -.")
        with disk_errors(self._path.parent), lock(self._path):
            entries = self._read()
            if name in entries:
                raise EmberlineError(f"A token is called {name} already. Revoke it, or choose another name.")
            token = f"emberline_{secrets.token_urlsafe(32)}"
            self._write(entries | {name: {"sha256": _hash(token), "role": role, "created": now()}})
        return token

    def change(self, name: str, role: Role | None) -> None:
        """Give a token another role, or with none revoke it."""
        with disk_errors(self._path.parent), lock(self._path):
            entries = self._read()
            if name not in entries:
                hint = suggestion(name, entries) if entries else "There are none."
                raise EmberlineError(f"No token is called {name}. {hint}")
            entries[name]["role"] = role
            self._write({name: entry for name, entry in entries.items() if entry["role"]})

    def _write(self, entries: dict[str, Any]) -> None:
        write_record(self._path, {"tokens": entries}, TOKENS_VERSION)

    def _read(self) -> dict[str, Any]:
        if not self.in_use():
            return {}
        entries = (read_record(self._path, TOKENS_VERSION) or {}).get("tokens")
        if not isinstance(entries, dict) or not all(
            isinstance(each, dict) and each.setdefault("role", "operator") in get_args(Role)
            for each in entries.values()
        ):
            raise EmberlineError(
                f"{self._path} is damaged, so no token is accepted. Restore it, or delete it and start anew."
            )
        return entries
