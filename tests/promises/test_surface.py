"""What programs may rely on: the Python API, the commands, the settings, the config and the HTTP API.

A snapshot may gain lines. A line that changes or goes breaks someone's program.
After an addition, rewrite the snapshots with EMBERLINE_TEST_UPDATE=1.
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
HANDED_OUT = ("Service", "Opacity", "Table", "Cia", "Lines", "Order", "GpProfile", "Posterior")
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


@pytest.mark.parametrize("name", SURFACES)
def test_the_surface_is_that_of_its_snapshot(name):
    path, lines = HERE / "snapshots" / f"{name}.txt", list(SURFACES[name]())
    if os.environ.get("EMBERLINE_TEST_UPDATE"):
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    assert lines == path.read_text(encoding="utf-8").splitlines()
