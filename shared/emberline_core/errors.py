"""The exception and the warning that users are meant to see, and help with their wording."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pydantic import ValidationError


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
    findings, items = [], error.errors()
    for item in items:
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
        key = ".".join(str(part) for part in item["loc"])
        findings.append(f"{key}: {message}" if key else message)
    return "\n".join(findings)
