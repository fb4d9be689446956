"""Programs written against a release must keep working: its names, arguments and flags stay."""

import importlib
import inspect
import json

import pytest
import typer.main
from helpers import ROOT

from airfl.cli import app
from airfl.lab._moved import MOVED

RELEASED = json.loads((ROOT / "tests/stored/public_surface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["python"])
def test_released_calls_still_bind(name):
    module, _, attribute = name.rpartition(".")
    signature = inspect.signature(getattr(importlib.import_module(module), attribute))
    released = RELEASED["python"][name]
    bound = signature.bind(*released["positional"], **dict.fromkeys(released["keyword"]))
    assert list(bound.arguments)[: len(released["positional"])] == released["positional"]
    signature.bind(**dict.fromkeys(released["required"]))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_still_exist(command):
    parameters = typer.main.get_command(app).commands[command].params
    assert set(RELEASED["flags"][command]) <= {flag for p in parameters for flag in p.opts}


@pytest.mark.parametrize("old", MOVED)
def test_a_module_that_moved_answers_to_its_released_name(old):
    module = importlib.import_module(f"airfl.lab.{old}")
    assert module is importlib.import_module(f"airfl.lab.{MOVED[old]}")
