"""Modules under the names that they were released with. Stored configs and pickles hold those."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "catalog": "settings.catalog",
    "config": "settings.config",
    "config_file": "settings.file",
    "importing": "settings.importing",
    **{name: f"training.{name}" for name in ("models", "run", "sgd", "task")},
    **{name: f"sweep.{name}" for name in ("executors", "preflight", "store")},
    **{name: f"report.{name}" for name in ("results", "planning")},
    "reporting": "report",
    **{f"reporting.{name}": f"report.{name}" for name in ("page", "plots", "style", "tables")},
}


class Forwarder(MetaPathFinder, Loader):
    """Answers an import of an old name with the module in its new place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".lab.")
        return ModuleSpec(name, self) if package == "airfl" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("airfl.lab.")]
        sys.modules[module.__name__] = importlib.import_module(f"airfl.lab.{new}")
