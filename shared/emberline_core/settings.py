"""Settings that client and service both read from the environment."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ByteSize, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion


def warn_of_unknown(prefix: str, fields: Iterable[str], others: tuple[str, ...] = ()) -> None:
    """A misspelt variable would otherwise leave its default in force. `others` begin those read elsewhere."""
    known = [name.upper() for name in fields]
    for name in (each.removeprefix(prefix) for each in os.environ if each.startswith(prefix)):
        if name.upper() not in known and not name.startswith(others):
            warnings.warn(f"{prefix}{name} is no setting. {suggestion(name, known)}", EmberlineWarning, 1)


class Settings(BaseSettings):
    """Each field is the variable EMBERLINE_<NAME>."""

    model_config = SettingsConfigDict(env_prefix="EMBERLINE_", env_ignore_empty=True)

    home: Path = Field(default_factory=lambda: Path.home() / ".emberline")
    url: str | None = None
    token: SecretStr | None = None
    store: str | None = None  # for products: s3://BUCKET/PREFIX or a folder; default: in the home
    store_size: ByteSize | None = Field(None, ge=10**6)  # a server trims its products to this
    log_level: Literal["debug", "info", "warning", "error"] = "info"  # of a server and its workers
    offline: bool = False
    exomol_url: str = "https://www.exomol.com"
    hitran_url: str = "https://hitran.org"
    kurucz_url: str = "http://kurucz.harvard.edu"
    optical_url: str = "https://raw.githubusercontent.com"
    hitran_email: SecretStr | None = None
    hitran_password: SecretStr | None = None
    download_timeout: float = Field(60.0, gt=0)  # seconds of silence that end an attempt
    download_retry_wait: float = Field(0.5, ge=0)  # seconds before a second attempt; it then doubles

    @classmethod
    def load(cls, **overrides: Any) -> Self:
        """The environment's settings, with the overrides that are not None."""
        warn_of_unknown("EMBERLINE_", cls.model_fields, others=("MAX_", "TEST_", "PUBLISH"))
        try:
            return cls(**{name: value for name, value in overrides.items() if value is not None})
        except ValidationError as error:
            finding = error.errors()[0]
            name, problem = str(finding["loc"][0]).upper(), finding["msg"].removeprefix("Value error, ")
            raise EmberlineError(f"EMBERLINE_{name} is invalid ({problem}). Correct or unset it.") from None

    @field_validator("exomol_url", "hitran_url", "kurucz_url", "optical_url")
    @classmethod
    def _site_root(cls, url: str) -> str:
        if not url.startswith(("http://", "https://")):
            raise ValueError("it must start with http:// or https://")
        return url.rstrip("/")

    @field_validator("store")
    @classmethod
    def _bucket_or_folder(cls, store: str | None) -> str | None:
        if store is None or store.startswith("s3://"):
            return store
        if "://" in store.removeprefix("file://"):
            raise ValueError("it must be s3://BUCKET/PREFIX or a folder")
        return str(Path(store.removeprefix("file://")).expanduser().absolute())

    @field_validator("log_level", mode="before")
    @classmethod
    def _in_any_case(cls, level: Any) -> str:
        return str(level).lower()

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().absolute()
