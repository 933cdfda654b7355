"""The exception and the warning that users are meant to see, and help with their wording."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

_MEMBER = re.compile(
    r".*\[.*\]|(constrained-)?(int|float|str|bool)"
)  # Pydantic's names for a union's members


class EmberlineError(ValueError):
    """Something the user can put right. The message names the cause and the remedy."""


class EmberlineWarning(UserWarning):
    """The result stands, but rests on something the user should know about."""


class NewerFormatError(EmberlineError):
    """Something stored is from a later version, and is left as it is."""

    @classmethod
    def check(cls, what: object, found: int, known: int) -> None:
        if found > known:
            raise cls(
                f"{what} has format {found}, and this Emberline reads up to {known}. "
                "Upgrade Emberline, or give this version a folder of its own."
            )


@contextmanager
def spelt(prefix: str) -> Iterator[None]:
    """The service quotes an option as `name`. An error from inside gets it as the user writes it."""
    try:
        yield
    except EmberlineError as error:
        error.args = (re.sub(r"`(\w+( = [^`]+)?)`", lambda option: prefix + option[1], str(error)),)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence offering the names closest to a misspelt one, or all of them."""
    names = sorted(known)
    folded = {name.casefold(): name for name in names}
    close = [folded[match] for match in difflib.get_close_matches(word.casefold(), folded, n=3)]
    if close:
        return f"Did you mean {' or '.join(close)}?"
    return f"Choose from: {', '.join(names)}."


def describe(error: ValidationError) -> str:
    """Pydantic's findings as one line each: the dotted key, then what is wrong with it."""
    findings: dict[str, list[str]] = {}
    items = error.errors()
    keys = [".".join(str(part) for part in item["loc"] if not _MEMBER.fullmatch(str(part))) for item in items]
    telling = [key for key, item in zip(keys, items, strict=True) if not _is_other_kind(item)]
    for key, item in zip(keys, items, strict=True):
        if _is_other_kind(item) and any(f"{other}.".startswith(f"{key}.") for other in telling):
            continue  # the value was meant as another member of the union, which says what is wrong
        if item["type"] == "too_short" and any(other["loc"][:-1] == item["loc"] for other in items):
            continue  # only because its elements were refused
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "missing":
            message = "this key is required; add it" if item["loc"] else "the request is empty"
        elif item["type"] == "tuple_type":
            message = f"give a list, not {item['input']!r:.80}"
        elif item["type"] == "union_tag_not_found":
            message = f"the key {item['ctx']['discriminator']} is required; add it"
        elif item["type"] == "union_tag_invalid":
            key, tag, known = (item["ctx"][each] for each in ("discriminator", "tag", "expected_tags"))
            message = f"{key} cannot be {tag!r:.80}. " + suggestion(tag, known.replace("'", "").split(", "))
        elif item["type"] == "unexpected_keyword_argument":
            message = "this key is unknown; remove it"
        elif item["type"] != "value_error":
            message = f"{message[0].lower()}{message[1:]}, not {item['input']!r:.80}"
        findings.setdefault(key, []).append(message)
    return "\n".join(
        f"{key}: " * bool(key) + "; or ".join(dict.fromkeys(each)) for key, each in findings.items()
    )


def _is_other_kind(item: Any) -> bool:
    is_member = bool(item["loc"] and _MEMBER.fullmatch(str(item["loc"][-1])))
    return is_member and item["type"].endswith("_type")
