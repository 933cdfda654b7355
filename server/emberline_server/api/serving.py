"""Start a server: check all that can be refused, then the cluster, the dispatcher and the API."""

import logging
import signal
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from filelock import Timeout

from emberline_core.errors import EmberlineError
from emberline_core.settings import Settings
from emberline_server.api.access import Access, Mode
from emberline_server.api.tokens import Tokens
from emberline_server.jobs import logs
from emberline_server.jobs.limits import Limits
from emberline_server.store.disk import disk_errors, lock, remove

log = logging.getLogger(__name__)


def serve(
    settings: Settings,
    announce: Callable[[str], None],
    *,
    host: str,
    port: int,
    access: Mode,
    names: Sequence[str],
    scheduler: str | None,
    workers: int | None,
) -> None:
    """Serve until SIGINT or SIGTERM. `announce` is given the server's address once it is ready."""
    rules, limits = Access.for_host(host, access, Tokens(settings.home), tuple(names)), Limits.load()
    if scheduler and workers is not None:
        raise EmberlineError("--workers starts a local cluster. With --scheduler, run `emberline worker`.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.enter_context(_sole_server(settings.home))
        listener = stack.enter_context(_bound(host, port))

        # These take seconds, which a refusal should not wait for.
        import uvicorn

        from emberline_server.api import app, context, sources
        from emberline_server.engine import Engine
        from emberline_server.jobs import cluster, process
        from emberline_server.jobs.dispatcher import Dispatcher
        from emberline_server.jobs.ledger import Ledger
        from emberline_server.jobs.quotas import Quotas
        from emberline_server.store.upkeep import Upkeep

        logs.configure()
        address = cluster.check_address(scheduler) if scheduler else None
        ledger = stack.enter_context(closing(Ledger(settings.home / "jobs.sqlite")))
        engine, upkeep = Engine(settings), Upkeep(settings)
        engine.products.identities()  # a bucket that cannot be used is told now
        quotas = Quotas(ledger, limits, upkeep.gone)
        remove(settings.home / sources.INCOMING)
        (settings.home / sources.INCOMING).mkdir()

        def tidy() -> None:
            if settings.store_size is not None:
                upkeep.trim(settings.store_size, spare_recent=True)

        cluster.prepare_process()
        process.warm_up()
        pool = stack.enter_context(cluster.Cluster(address, workers or cluster.default_workers()))
        dispatcher = stack.enter_context(Dispatcher(engine, ledger, limits, quotas, pool.scheduler, tidy))
        config = uvicorn.Config(
            app.create_app(context.Parts(engine, ledger, dispatcher, pool, rules, limits, quotas)),
            log_config=None,
            access_log=False,
            lifespan="off",
            timeout_graceful_shutdown=3,
        )
        listener.listen()
        about = {"home": settings.home, "needs_token": rules.needs_token(), "store_size": settings.store_size}
        log.info("Server started", extra={**about, "version": version("emberline")})
        stack.callback(log.info, "Server stopping")
        announce(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
        uvicorn.Server(config).run([listener])


@contextmanager
def _sole_server(home: Path) -> Iterator[None]:
    with disk_errors(home):
        try:
            held = lock(home / "server").acquire(blocking=False)
        except Timeout:
            raise EmberlineError(
                f"Another server is using {home}. Stop it, or give this one its own EMBERLINE_HOME."
            ) from None
    with held:
        yield


@contextmanager
def _bound(host: str, port: int) -> Iterator[socket.socket]:
    # asyncio turns off Nagle's delay only on sockets that name their protocol.
    with socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP
    ) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            listener.bind((host, port))
        except OSError as error:
            raise EmberlineError(
                f"Port {port} of {host} cannot be used ({error.strerror}). Choose another --port or --host."
            ) from None
        yield listener
