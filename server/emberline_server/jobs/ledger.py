"""Every job and its state, and what each member has stored, in SQLite. Only the server's process opens it."""

import json
import sqlite3
import threading
import uuid
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from emberline_core.errors import EmberlineError, NewerFormatError
from emberline_core.protocol import Job, State
from emberline_core.requests import Request
from emberline_server.store.disk import now

KEPT_JOBS = 100_000

_REMEMBERED = 1000  # jobs that are over
_ACTIVE = "state IN ('queued', 'running')"
# Each leads from one version to the next. All that a ledger lacks are one transaction.
_MIGRATIONS = [
    f"""
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        key TEXT NOT NULL,
        request TEXT NOT NULL,
        is_large INTEGER NOT NULL,
        owner TEXT,
        state TEXT NOT NULL,
        stage TEXT NOT NULL DEFAULT '',
        progress REAL NOT NULL DEFAULT 0,
        product TEXT,
        provisional INTEGER NOT NULL DEFAULT 0,
        error TEXT,
        created TEXT NOT NULL,
        updated TEXT NOT NULL
    );
    CREATE UNIQUE INDEX one_active_job_a_request ON jobs (key) WHERE {_ACTIVE};
    CREATE INDEX by_key ON jobs (key);
    CREATE INDEX by_state ON jobs (state, is_large);
    """,
    """
    ALTER TABLE jobs ADD COLUMN size INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE jobs ADD COLUMN waiting TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE jobs ADD COLUMN withdrawn TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE jobs ADD COLUMN cancelled_by TEXT;
    UPDATE jobs SET waiting = json_array(owner) WHERE owner IS NOT NULL;
    CREATE TABLE charges (item TEXT, owner TEXT, size INTEGER, PRIMARY KEY (item, owner));
    """,
]
SCHEMA_VERSION = len(_MIGRATIONS)


class Entry(NamedTuple):
    """A job that is queued or running."""

    job: Job
    key: str
    is_large: bool
    size: int  # about the bytes that it will store


def _key(request: Request) -> str:
    """A refresh cannot share a job that does not ask upstream."""
    return request.key() + ("+refresh" if request.refresh else "")


class Ledger:
    """Each change is durable when it returns. Any thread may call it.

    `entries` and `remembered` answer from memory, so that polls never wait for the disk.
    """

    def __init__(self, path: Path) -> None:
        self._lock = threading.RLock()
        self._entries: dict[str, Entry] = {}
        self._over: dict[str, Job] = {}
        try:
            self._database = _open(path)
            for row in self._run(f"SELECT * FROM jobs WHERE {_ACTIVE} ORDER BY number"):
                self._remember(row)
        except sqlite3.Error as error:
            raise EmberlineError(
                f"The job ledger {path} cannot be opened ({error}). Check the disk. If the file is damaged, "
                "move it away: that loses the list of jobs and what quotas have counted, and no product."
            ) from error

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def add(
        self,
        request: Request,
        owner: str | None,
        *,
        is_large: bool,
        size: int = 0,
        product: str | None = None,
    ) -> Job:
        """A new job: queued, or done if its product is given."""
        columns = {
            "id": uuid.uuid4().hex,
            "key": _key(request),
            "request": request.model_dump_json(),
            "is_large": is_large,
            "size": size,
            "owner": owner,
            "waiting": json.dumps([owner] if owner else []),
            "state": "done" if product else "queued",
            "progress": bool(product),
            "product": product,
            "created": now(),
            "updated": now(),
        }
        marks = ", ".join("?" * len(columns))
        (job,) = self._jobs(
            f"INSERT INTO jobs ({', '.join(columns)}) VALUES ({marks}) RETURNING *", *columns.values()
        )
        return job

    def update(self, identity: str, **columns: Any) -> None:
        """Change a job. What has ended stays as it ended, except for who has asked for it."""
        settings = "".join(f"{name} = ?, " for name in columns)
        condition = "" if columns.keys() <= {"waiting", "withdrawn"} else f"AND {_ACTIVE}"
        values = [json.dumps(each) if isinstance(each, list) else each for each in columns.values()]
        statement = f"UPDATE jobs SET {settings} updated = ? WHERE id = ? {condition} RETURNING *"
        self._jobs(statement, *values, now(), identity)

    def forget_oldest(self) -> None:
        newest = "(SELECT max(number) FROM jobs)"
        self._run(f"DELETE FROM jobs WHERE number <= {newest} - ? AND NOT {_ACTIVE}", KEPT_JOBS)

    def entries(self) -> list[Entry]:
        """From the oldest on."""
        return list(self._entries.copy().values())

    def remembered(self, identity: str) -> Job | None:
        """Any job that is not over, and those that were lately looked at."""
        return entry.job if (entry := self._entries.get(identity)) else self._over.get(identity)

    def get(self, identity: str) -> Job | None:
        return self.remembered(identity) or self._first("id = ?", identity)

    def beginning_with(self, prefix: str) -> list[Job]:
        """No more than two."""
        return self._jobs("SELECT * FROM jobs WHERE id >= ?1 AND id < ?1 || 'g' LIMIT 2", prefix)

    def active(self, request: Request) -> Job | None:
        key = _key(request)
        return next((entry.job for entry in self.entries() if entry.key == key), None)

    def done(self, request: Request, product: str) -> Job | None:
        return self._first("key = ? AND product = ? AND NOT provisional", _key(request), product)

    def page(self, limit: int, after: str | None = None, state: State | None = None) -> list[Job]:
        """Jobs from the newest back, going on after the job with the id `after`."""
        statement = """SELECT * FROM jobs WHERE (?1 IS NULL OR state = ?1)
            AND (?2 IS NULL OR number < (SELECT number FROM jobs WHERE id = ?2))
            ORDER BY number DESC LIMIT ?3"""
        return [self.remembered(row["id"]) or _job(row) for row in self._run(statement, state, after, limit)]

    def count(self, state: State) -> int:
        return int(self._run("SELECT count(*) FROM jobs WHERE state = ?", state)[0][0])

    def charge(self, owner: str, sizes: Mapping[str, int]) -> None:
        """Add to the bytes that somebody has put into these items of the store."""
        statement = """INSERT INTO charges SELECT key, ?, value FROM json_each(?) WHERE true
            ON CONFLICT (item, owner) DO UPDATE SET size = size + excluded.size"""
        self._run(statement, owner, json.dumps(sizes))

    def charges(self, owner: str) -> dict[str, int]:
        return {row["item"]: row["size"] for row in self._run("SELECT * FROM charges WHERE owner = ?", owner)}

    def discharge(self, items: Collection[str]) -> None:
        """Forget items that have left the store."""
        if items:
            self._run(
                "DELETE FROM charges WHERE item IN (SELECT value FROM json_each(?))", json.dumps([*items])
            )

    def _first(self, condition: str, *values: Any) -> Job | None:
        found = self._jobs(f"SELECT * FROM jobs WHERE {condition} ORDER BY number DESC LIMIT 1", *values)
        return found[0] if found else None

    def _jobs(self, statement: str, *values: Any) -> list[Job]:
        with self._lock:
            return list(map(self._remember, self._run(statement, *values)))

    def _remember(self, row: sqlite3.Row) -> Job:
        if (job := _job(row)).is_over:
            self._over[job.id] = job
            self._entries.pop(job.id, None)
            if len(self._over) > _REMEMBERED:
                del self._over[next(iter(self._over))]
        else:
            self._entries[job.id] = Entry(job, row["key"], bool(row["is_large"]), row["size"])
        return job

    def _run(self, statement: str, *values: Any) -> Sequence[sqlite3.Row]:
        with self._lock:
            return self._database.execute(statement, values).fetchall()


def _open(path: Path) -> sqlite3.Connection:
    """With a rollback journal. A write-ahead log needs shared memory, which network file systems lack."""
    database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        # Format 1 had such a log. Under an exclusive lock, SQLite reads it without shared memory.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = database.execute("PRAGMA user_version").fetchone()[0]
        NewerFormatError.check(path, version, SCHEMA_VERSION)
        database.execute("PRAGMA journal_mode = DELETE")
        database.execute("PRAGMA locking_mode = NORMAL")
        database.execute("PRAGMA synchronous = EXTRA")  # or a power cut could bring back a deleted journal
        if steps := "".join(_MIGRATIONS[version:]):
            database.executescript(f"BEGIN; {steps} PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;")
    except BaseException:
        database.close()
        raise
    database.row_factory = sqlite3.Row
    return database


def _job(row: sqlite3.Row) -> Job:
    return Job.model_validate(
        {**row, **{key: json.loads(row[key]) for key in ("request", "waiting", "withdrawn")}}
    )
