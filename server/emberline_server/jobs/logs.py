"""The log of the server and its workers: one JSON object a line, on standard error."""

import json
import logging
from datetime import UTC, datetime

from emberline_core.settings import Settings

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def configure() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    level = logging.getLevelNamesMapping()[Settings.load().log_level.upper()]
    others = logging.INFO if level == logging.DEBUG else max(level, logging.WARNING)
    logging.basicConfig(handlers=[handler], level=others, force=True)
    logging.captureWarnings(True)
    logging.getLogger("emberline_server").setLevel(level)
    for name in [name for name in logging.root.manager.loggerDict if name.partition(".")[0] == "distributed"]:
        dask = logging.getLogger(name)
        dask.handlers, dask.propagate = [], True
        dask.setLevel(others)


def dask_setup(worker: object) -> None:
    """Dask calls this in each worker that preloads the module."""
    configure()
