"""How much one request, and all together, may ask of a server."""

from pydantic import ByteSize, Field, PositiveFloat, PositiveInt, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from emberline_core.errors import EmberlineError
from emberline_core.requests import CiaRequest, CrossSectionsRequest, Request, TableRequest
from emberline_core.settings import warn_of_unknown

_PREFIX = "EMBERLINE_MAX_"
_CIA_TEMPERATURES = 128  # about as many as HITRAN's H2-H2 table has
_TABLE_ROWS_A_PRESSURE = 7  # the fewest that a table computes
_BYTES_A_VALUE = {"cross-sections": 8, "tiles": 1}  # and 4 in any other product


class LimitError(EmberlineError):
    """A request is past one of the `Limits`, or past a role's rights. `status` is for HTTP."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Limits(BaseSettings):
    """Each field is the variable EMBERLINE_MAX_<NAME>."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True)

    body_bytes: ByteSize = ByteSize(10**6)
    upload_bytes: ByteSize = ByteSize(50 * 10**9)
    unpacked_bytes: ByteSize = ByteSize(500 * 10**9)
    unpack_ratio: PositiveInt = Field(100, description="Line lists unpack to 4 to 20 times their size.")
    grid_points: PositiveInt = 10_000_000
    conditions: PositiveInt = Field(100_000, description="Pairs of temperature and pressure.")
    product_values: PositiveInt = 500_000_000
    member_bytes: ByteSize | None = Field(None, description="What each member may store.")
    queued_jobs: PositiveInt = Field(1000, description="For each token.")
    running_jobs: PositiveInt = Field(4, description="Large ones; as many small ones run beside them.")
    job_hours: PositiveFloat = 72
    requests_per_minute: PositiveInt = Field(60_000, description="For each token, or else each address.")

    @classmethod
    def load(cls) -> "Limits":
        warn_of_unknown("EMBERLINE_MAX_", cls.model_fields)
        try:
            return cls()
        except ValidationError as error:
            finding = error.errors()[0]
            name = f"{_PREFIX}{finding['loc'][0]}".upper()
            raise EmberlineError(f"{name} is invalid ({finding['msg']}). Correct or unset it.") from None

    def name(self, field: str) -> str:
        """A limit's value and its variable, for a message."""
        value = getattr(self, field)
        return f"{value if value % 1 else int(value):,} ({_PREFIX}{field.upper()})"

    def refusal(self, field: str, cause: str, remedy: str, status: int) -> LimitError:
        return LimitError(f"{cause}, and the server's limit is {self.name(field)}. {remedy}", status)

    def check(self, request: Request) -> None:
        for field, amount, cause in (
            ("grid_points", request.grid.points, "The grid has {:,} points"),
            ("conditions", conditions(request), "The request has {:,} pairs of temperature and pressure"),
            ("product_values", values(request), "The product would hold about {:,} values"),
        ):
            if amount > getattr(self, field):
                raise self.refusal(field, cause.format(amount), "Split the request.", 422)


def conditions(request: Request) -> int:
    """At how many pairs of temperature and pressure the request reads or computes, at least."""
    if isinstance(request, CrossSectionsRequest):
        return len(request.temperatures) * len(request.pressures)
    if isinstance(request, TableRequest):
        return len(request.pressures) * _TABLE_ROWS_A_PRESSURE
    if isinstance(request, CiaRequest):
        return _CIA_TEMPERATURES
    return len(getattr(getattr(request, "prune", None), "temperatures", ()))


def values(request: Request) -> int:
    """About how many numbers the product has on its grid. Lines have none there."""
    is_gridded = isinstance(request, CrossSectionsRequest | TableRequest | CiaRequest)
    return conditions(request) * request.grid.points if is_gridded else 0


def stored_bytes(request: Request) -> int:
    """About how much room its result takes."""
    return values(request) * _BYTES_A_VALUE.get(request.kind, 4)
