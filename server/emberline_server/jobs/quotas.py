"""How much of the disk each member takes: their uploads, and the products and tiles that their jobs made."""

from collections.abc import Callable, Collection, Mapping

from emberline_core.progress import size_in_words
from emberline_server.jobs.callers import Caller
from emberline_server.jobs.ledger import Ledger
from emberline_server.jobs.limits import Limits


class Quotas:
    """`gone` tells which of some items have left the store, by whatever way."""

    def __init__(self, ledger: Ledger, limits: Limits, gone: Callable[[Collection[str]], set[str]]) -> None:
        self._ledger, self._limits, self._gone = ledger, limits, gone

    def limit(self, caller: Caller) -> int | None:
        return None if caller.has("operator") else self._limits.member_bytes

    def charge(self, name: str | None, sizes: Mapping[str, int]) -> None:
        """For bytes that are new in the store. A file or product is new only if any older one has gone."""
        self._ledger.discharge([item for item in sizes if not item.startswith("library/")])
        if name and sizes:
            self._ledger.charge(name, sizes)

    def used(self, name: str, *, recount: bool = True) -> int:
        """Bytes, with an estimate for the unfinished jobs that they wait for first."""
        if recount:
            self._ledger.discharge(self._gone(self._ledger.charges(name)))
        pending = sum(entry.size for entry in self._ledger.entries() if entry.job.waiting[:1] == [name])
        return sum(self._ledger.charges(name).values()) + pending

    def check(self, caller: Caller, size: int, what: str) -> float:
        """Refuse `size` more bytes if they do not fit. Returns how many would."""
        if (limit := self.limit(caller)) is None or caller.name is None:
            return float("inf")
        for recount in (False, True):
            if (used := self.used(caller.name, recount=recount)) + size <= limit:
                return limit - used
        raise self._limits.refusal(
            "member_bytes",
            f"{caller.name} has {size_in_words(used)} stored, {what} takes about {size_in_words(size)}",
            "Ask for less, or ask the operator to remove some uploads or products.",
            413,
        )
