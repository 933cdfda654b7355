"""The order in which queued jobs will start, and how long each has to wait."""

import heapq
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence

from emberline_core.protocol import Job

Owner = str | None


def waiters(job: Job) -> Sequence[Owner]:
    """On a server without tokens, all jobs have one owner without a name."""
    return job.waiting or (None,)


def fair_order(
    queued: Sequence[Job], running: Sequence[Owner], slots: int, last_start: Mapping[Owner, int]
) -> Iterator[tuple[Job, Owner]]:
    """Each job, and in whose turn it starts, if those that started first also end first.

    A free slot goes to whoever holds the fewest, and among those to whoever has gone longest without a start.
    They get their oldest job. A job that several wait for starts in the first of their turns.
    """
    lines: dict[Owner, deque[tuple[int, Job]]] = defaultdict(deque)
    for age, job in enumerate(queued):
        for each in waiters(job):
            lines[each].append((age, job))
    holders, starts, placed = deque(running), dict(last_start), set()
    for turn, _ in enumerate(queued, max(starts.values(), default=0) + 1):
        for line in lines.values():
            while line and line[0][0] in placed:
                line.popleft()
        if len(holders) >= slots:
            holders.popleft()
        owner = min(
            filter(lines.get, lines),
            key=lambda each: (holders.count(each), starts.get(each, 0), lines[each][0][0]),
        )
        age, job = lines[owner].popleft()
        placed.add(age)
        holders.append(owner)
        starts[owner] = turn
        yield job, owner


def waits(remaining: Sequence[float], slots: int, usual: float) -> Iterator[float]:
    """The seconds until the first, second... queued job starts, given what the running ones have left."""
    free = sorted([*remaining, *[0.0] * (slots - len(remaining))])
    while True:
        yield heapq.heapreplace(free, free[0] + usual)
