"""The form that every file format is read into."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import headings
from emberline.spectra.headings import Role
from emberline.spectra.section import DataSection, Medium
from emberline_core.errors import EmberlineError, suggestion
from emberline_core.grid import Floats

MAX_PIXELS = 1_000_000


@dataclass(frozen=True, eq=False)
class Column:
    """One value for each pixel.

    Attributes:
        name: The heading, or "" if the file has none.
        values: Numbers, with NaN for missing ones, or else text.
        unit: As the file spells it outside the heading.
        medium: As the file declares it outside the heading.
        fault: Why the values are text and not numbers.
    """

    name: str
    values: NDArray[Any]
    unit: str = ""
    medium: Medium | None = None
    fault: str = ""

    @property
    def role(self) -> Role | None:
        return headings.role(self.name)

    def numbers(self) -> Floats:
        if self.values.dtype.kind not in "biuf":
            raise EmberlineError(self.fault or f"the column {self.name} holds no numbers. Choose another.")
        return self.values.astype(np.float64)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, and what the file says about them.

    Attributes:
        name: Tells the tables of one file apart.
        declarations: Phrases that may name the axis's unit or medium.
        comments: The text above the data.
        facts: Fields of `Order` that the header or the format gives, such as `resolving_power`.
        usual: The format's own choice of columns, by the keys of `[data]` without `_column`.
    """

    columns: list[Column]
    name: str = ""
    declarations: list[str] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    usual: dict[str, str] = field(default_factory=dict)

    def having(self, role: Role) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def chosen(self, section: DataSection, key: str) -> Column | None:
        """The column that `key` names or numbers, if the key is set."""
        choice = getattr(section, key)
        if choice is None:
            return None
        matches = [c for c in self.columns if c.name == choice] or [
            c for c in self.columns if c.name.casefold() == str(choice).casefold()
        ]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise EmberlineError(f"several columns are named {choice}. Set data.{key} to a number from 1.")
        if str(choice).isdecimal() and 1 <= int(choice) <= len(self.columns):
            return self.columns[int(choice) - 1]
        names = [column.name or str(number) for number, column in enumerate(self.columns, 1)]
        raise EmberlineError(
            f"data.{key} is {choice!r}, which is no column. {suggestion(str(choice), names)}"
        )

    def listing(self) -> str:
        names = [f"{number} ({column.name or 'no name'})" for number, column in enumerate(self.columns, 1)]
        return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def check_size(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise EmberlineError(f"it has over {MAX_PIXELS:,} pixels. Save the part you need as a new file.")
