"""Modules under the names that they were released with. Stored configs and pickles hold those."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_IN_LAB = {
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
MOVED = {
    **{f"lab.{old}": f"lab.{new}" for old, new in _IN_LAB.items()},
    **{name: f"sums.{name}" for name in ("aggregation", "aggregator", "functions", "result")},
    "transmission": "sums.transmission",
    "channel.link": "link.link",
}


def forward() -> None:
    """Make the released names importable."""
    sys.meta_path.insert(0, _Forwarder())


class _Forwarder(MetaPathFinder, Loader):
    """Answers an import of an old name with the module in its new place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "airfl" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("airfl.")]
        sys.modules[module.__name__] = importlib.import_module(f"airfl.{new}")
