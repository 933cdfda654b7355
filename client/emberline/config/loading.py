"""Read a config file, apply `--set` overrides, and make its paths absolute."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from emberline.config.schema import Config
from emberline.files import user_path
from emberline.observation.resolving_power import is_file
from emberline.spectra.text import read_text
from emberline_core.errors import EmberlineError, describe
from emberline_core.requests import is_source_name

_NOT_TOML = ValueError, RecursionError  # besides its own error, tomllib fails on huge numbers and deep nests
_OF_AN_OBSERVATION = (
    *("instrument.resolving_power", "flux.templates", "sky.standard", "sky.transmission"),
    *("star.spectrum", "star.spectra.*", "sequence.table"),
)


def load_config(
    source: str | Path | Mapping[str, Any], overrides: Iterable[str] | Mapping[str, Any] = ()
) -> Config:
    """Paths in a file are relative to the file, and all others to the current folder.

    Args:
        source: A TOML file, or its tables as a dict.
        overrides: Values by dotted key; or each a dotted key, "=", and a TOML value or a bare word.
    """
    if not isinstance(source, str | os.PathLike | Mapping):
        raise EmberlineError(f"The config is a {type(source).__name__}. Give a TOML file's path, or a dict.")
    tables = _plain(source) if isinstance(source, Mapping) else _read(user_path(source))
    if isinstance(overrides, Mapping):
        for key, value in _plain(overrides).items():
            _set(tables, key, value)
    else:
        for override in [overrides] if isinstance(overrides, str) else overrides:
            apply_override(tables, override)
    _anchor(tables, Path.cwd())
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        where = "the config" if isinstance(source, Mapping) else source
        raise EmberlineError(f"In {where}: {describe(error)}") from None


def _plain(value: Any) -> Any:
    """A copy in the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "tolist", lambda: value)()


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # from a web page or a PDF
    try:
        tables = tomllib.loads(text)
    except _NOT_TOML as error:
        if "overwrite" in str(error) or "twice" in str(error):
            raise EmberlineError(f"{path} gives a key or a table twice: {error}. Remove one.") from None
        raise EmberlineError(
            f"{path} is not valid TOML: {error}. Mend that line; text takes straight quotes, "
            "and a Windows path single ones."
        ) from None
    _anchor(tables, path.absolute().parent)
    return tables


def apply_override(tables: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not (equals and text and all(key.split("."))):
        raise EmberlineError(f"--set {override!r} is not KEY=VALUE. Write it like --set parameters.T0=1300.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except _NOT_TOML as error:
        if text[0] in "[{\"'":
            raise EmberlineError(
                f"--set {key}: {text} is not a TOML value ({error}). Check its quotes."
            ) from None
        value = text
    _set(tables, key, value)


def _set(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, leaf = key.split(".")
    for parent in parents:
        if not isinstance(tables.get(parent), dict):
            tables[parent] = {}
        tables = tables[parent]
    if parents == ["parameters"]:  # the override replaces the parameter in either spelling
        tables.pop(leaf.removeprefix("log10_") if leaf.startswith("log10_") else f"log10_{leaf}", None)
    tables[leaf] = value


def _anchor(tables: dict[str, Any], folder: Path) -> None:
    """Anything of the wrong type is left for validation to report."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list):
            return [absolute(each) for each in value]
        if isinstance(value, dict) and "path" in value:
            return value | {"path": absolute(value["path"])}
        if isinstance(value, str) and not is_source_name(value) and "://" not in value:
            return str((folder / user_path(value)).resolve())
        return value

    def visit(table: Any, key: str, *deeper: str) -> None:
        if isinstance(table, dict):
            for name in list(table) if key == "*" else [key] * (key in table):
                if deeper:
                    visit(table[name], *deeper)
                elif key != "resolving_power" or is_file(table[name]):
                    table[name] = absolute(table[name])

    for keys in (
        "data.path",
        "data.covariance",
        "observations.*.data.covariance",
        "observations.*.data.path",
        "atmosphere.cia",
        "atmosphere.condensates.*.source",
        "atmosphere.temperature_table",
        "absorbers.*.source",
        "absorbers.*.prune.cia",
    ):
        visit(tables, *keys.split("."))
    for keys in _OF_AN_OBSERVATION:
        visit(tables, *keys.split("."))
        visit(tables, "observations", "*", *keys.split("."))
