"""What programs may rely on: the Python API, the commands, the settings, the config and the HTTP API.

Each release's snapshots list what it added. Every line must still hold: as it is, or with more choices or
optional arguments. After an addition, raise the version and write its snapshots with EMBERLINE_TEST_UPDATE=1.
"""

import inspect
import json
import os
import re
from enum import EnumType
from pathlib import Path
from typing import Literal, get_args, get_origin
from unittest.mock import MagicMock

import pytest
import typer

import emberline as el
from emberline.cli import app
from emberline.config.schema import Config
from emberline_core.settings import Settings
from emberline_server.api.app import create_app
from emberline_server.jobs.limits import Limits

HERE = Path(__file__).parent
# The manual's API page leaves these members out, and so they are not promised.
INTERNAL = re.findall(r'^ +- "!(.*)"$', (HERE.parents[1] / "mkdocs.yml").read_text(), re.MULTILINE)
HANDED_OUT = (
    "Service",
    "Opacity",
    "Table",
    "Cia",
    "Mie",
    "Lines",
    "Order",
    "GpProfile",
    "Posterior",
    "Result",
    "Comparison",
)
PROSE = {"description", "title", "summary", "examples", "info"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def is_public(member, value):
    is_type_call = member == "__call__" and not inspect.isfunction(value)
    return not is_type_call and not any(re.search(pattern, member) for pattern in INTERNAL)


def python_api():
    for name in el.__all__:
        thing = getattr(el, name)
        if not inspect.isclass(thing):
            yield name + signature(thing)
        elif issubclass(thing, Exception):
            yield f"{name} is a {thing.__base__.__name__}"
        else:
            yield name + ("" if name in HANDED_OUT else signature(thing))
            fields = {each for base in thing.__mro__ for each in inspect.get_annotations(base)}
            for member in sorted({*dir(thing), *fields}):
                value = None if member in fields else getattr(thing, member, None)
                if is_public(member, value):
                    yield f"{name}.{member}" + (signature(value) if callable(value) else "")


def commands(command=None, path="emberline"):
    command = command or typer.main.get_command(app)
    yield path
    for each in command.params:
        name = "|".join(each.opts) if each.opts[0].startswith("-") else each.name.upper()
        kind = each.type_descriptor.annotation
        choices = "|".join(
            get_args(kind) if get_origin(kind) is Literal else kind if type(kind) is EnumType else ()
        )
        default = "required" if each.required else f"= {each.default}"
        yield " ".join(filter(None, [path, name, f"x{each.nargs}" * (each.nargs != 1), choices, default]))
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{path} {name}")


def settings():
    for model in (Settings, Limits):
        yield from (f"{model.model_config['env_prefix']}{name.upper()}" for name in model.model_fields)


def flattened(node, path=""):
    """One line for each entry of a JSON schema, without its prose."""
    if isinstance(node, dict) and path.count("/") < (2 if "$defs" in path or "paths" in path else 3) + 2:
        for key, value in sorted(node.items()):
            if key not in PROSE or path.endswith("properties"):
                yield from flattened(value, f"{path}/{key}")
    else:
        yield f"{path} {json.dumps(without_prose(node), sort_keys=True)}"


def without_prose(node):
    if isinstance(node, dict):
        return {key: without_prose(value) for key, value in node.items() if key not in PROSE}
    return list(map(without_prose, node)) if isinstance(node, list) else node


SURFACES = {
    "python": python_api,
    "commands": commands,
    "settings": settings,
    "config": lambda: flattened(Config.model_json_schema()),
    "http": lambda: flattened(create_app(MagicMock()).openapi()),
}


def widens(new, old, key=""):
    """Whether a piece of a JSON schema allows all that it did."""
    if isinstance(new, dict) and isinstance(old, dict):
        is_open = key in ("properties", "default", "mapping", "responses") or new.keys() == old.keys()
        is_open |= bool(old) and new.keys() <= {"get", "post", "put", "delete"}  # a path may gain a method
        return is_open and all(each in new and widens(new[each], old[each], each) for each in old)
    if key in ("enum", "anyOf", "oneOf") and isinstance(new, list):
        return all(any(widens(candidate, each) for candidate in new) for each in old)
    if key == "parameters" and isinstance(new, list):
        return all(each in new for each in old) and all(each in old or not each["required"] for each in new)
    return new == old


def holds(old, new):
    if old.startswith("/"):
        (path, before), (other, after) = old.split(" ", 1), new.split(" ", 1)
        return path == other and widens(json.loads(after), json.loads(before), path.rpartition("/")[2])
    if old.startswith("emberline"):
        before, after = old.split(), new.split()
        pairs = zip(before, after, strict=False)
        return len(before) == len(after) and all(
            a == b or (not a.startswith("-") and "|" in a and {*a.split("|")} < {*b.split("|")})
            for a, b in pairs
        )
    head, star, keywords = old.removesuffix(")").partition(", **")
    added = r"(, \*)?(, \w+=[^,]+)+"
    if head.endswith("("):  # it took no argument, so no comma comes first
        added, new = r"(, \*|, \w+=[^,]+)+", new.replace("(", "(, ", 1)
    return bool(re.fullmatch(re.escape(head) + added + re.escape(star + keywords + ")"), new))


def test_a_promise_is_told_from_a_break():
    assert holds("f(a, **more)", "f(a, *, b=1, **more)")
    assert holds("f()", "f(a=1, *, b=2)")
    assert not any(holds("f()", new) for new in ("f(a)", "f(a=1, *, b)", "g(a=1)"))
    assert not any(holds("f(a, b=1)", new) for new in ("f(a, b=2)", "f(a, b=1, c)", "f(a, c=0, b=1)"))
    assert holds("emberline a --b x|y = x", "emberline a --b x|y|z = x")
    assert not any(
        holds("emberline a --b x|y = x", f"emberline a --b {new}") for new in ("x|z = x", "x|y = y")
    )
    old = '/a {"default": "x", "enum": ["x", "y"]}'
    assert holds(old, '/a {"default": "x", "enum": ["x", "y", "z"]}')
    assert not holds(old, '/a {"default": "x", "enum": ["x", "z"]}')
    assert not holds(old, '/a {"default": "y", "enum": ["x", "y"]}')
    assert not holds(old, '/a {"default": "x", "enum": ["x", "y"], "maxLength": 0}')


@pytest.mark.parametrize("name", SURFACES)
def test_the_surface_is_that_of_its_snapshot(name):
    own, lines = HERE / "snapshots" / el.__version__ / f"{name}.txt", list(SURFACES[name]())
    snapshots = {x: x.read_text(encoding="utf-8").splitlines() for x in HERE.glob(f"snapshots/*/{name}.txt")}
    earlier = [line for path, each in snapshots.items() if path != own for line in each]
    assert earlier
    assert [old for old in earlier if old not in lines and not any(holds(old, new) for new in lines)] == []
    added = [line for line in lines if line not in earlier]
    if os.environ.get("EMBERLINE_TEST_UPDATE"):
        own.parent.mkdir(exist_ok=True)
        own.write_text("".join(f"{line}\n" for line in added), encoding="utf-8")
    else:
        assert sorted(added) == sorted(snapshots.get(own, []))
