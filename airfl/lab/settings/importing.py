"""Find a user's code from its name, `module:object` or `file.py:object`."""

import copy
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from airfl import _checks

_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[2]))
_sources: dict[str, tuple[Path, bytes]] = {}  # of the user's modules that were loaded here


def locate(what: str, name: str) -> Any:
    """Import `name`, anew if its source has changed. Modules in the working directory count."""
    module_name, _, attribute = name.rpartition(":")
    folder, file = Path.cwd(), None
    if module_name.endswith(".py"):
        file = Path(module_name).expanduser().resolve()
        if not file.is_file():
            raise FileNotFoundError(f"{what} {name!r}: there is no file {module_name}")
        folder, module_name = file.parent, file.stem
        while (folder / "__init__.py").is_file():  # so that relative imports work
            folder, module_name = folder.parent, f"{folder.name}.{module_name}"
    try:
        _forget_if_stale(folder)
        module = sys.modules.get(module_name) or _import(module_name, folder)
        if file and Path(getattr(module, "__file__", None) or "").resolve() != file:
            raise ImportError(f"another module is called {module_name}; rename the file")
        return attrgetter(attribute)(module)
    except Exception as error:
        raise ValueError(f"cannot load {what} {name!r}: {type(error).__name__}: {error}") from error


def name_of(what: str, thing: Any) -> str:
    """Return the name by which `locate` finds `thing`, so that a results folder can record it."""
    name = _name(thing)
    if name is None:
        raise ValueError(
            f"{what} must be a function or class defined at the top level of a module, so that "
            f"results can name it (got {thing!r})"
        )
    return name


def reference(what: str, value: Any, built_in: Iterable[str]) -> Any:
    """Check a setting that holds code. An object becomes its name, if it has one to be found by."""
    if isinstance(value, str):
        return value.strip() if ":" in value else _checks.choice(what, value, built_in)
    if not callable(value) and not hasattr(value, "aggregate_train"):
        raise TypeError(f"{what} must be a name, file.py:name or a Python object (got {value!r})")
    return _name(value) or value


def resolve(what: str, value: Any, built_in: dict[str, Any]) -> Any:
    """Return the code that a `reference` stands for."""
    if not isinstance(value, str):
        return fresh(value)
    return fresh(locate(what, value)) if ":" in value else built_in[value]


def fresh(thing: Any) -> Any:
    """Return a copy of an object that may hold state, so that no run leaves any to another."""
    if isinstance(thing, np.ndarray):  # given gains, which are only read and may be large
        return thing
    try:
        return copy.deepcopy(thing)
    except Exception as error:
        raise TypeError(
            f"each run needs a {type(thing).__name__} of its own, but it cannot be copied: {error}"
        ) from error


def is_own(module: Any) -> bool:
    """Return whether a module is the user's, rather than Python's, airfl's or an installed one."""
    file = getattr(module, "__file__", None)
    if not isinstance(file, str):
        return getattr(module, "__name__", "") == "__main__"
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    inside = any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)
    return file.endswith(".py") and Path(file).is_absolute() and not installed and not inside


def _name(thing: Any) -> str | None:
    module, qualified = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "<")
    try:
        found = attrgetter(qualified)(sys.modules[module])
    except (AttributeError, KeyError):
        return None
    return f"{module}:{qualified}" if found is thing else None


def _import(name: str, folder: Path) -> Any:
    before = set(sys.modules)
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:  # for what it imports later
            sys.path.append(str(folder))
        for new in set(sys.modules) - before:
            if is_own(sys.modules[new]):
                path = Path(str(sys.modules[new].__file__))
                _sources[new] = path, path.read_bytes()


def _forget_if_stale(folder: Path) -> None:
    """Drop the user's modules once one is edited, or `folder` has another of its name."""

    def is_stale(name: str, path: Path, source: bytes) -> bool:
        rivals = (folder / f"{name}.py", folder / name / "__init__.py")
        shadowed = any(rival.is_file() and rival != path for rival in rivals)
        return shadowed or not path.is_file() or path.read_bytes() != source

    if any(is_stale(name, *loaded) for name, loaded in _sources.items()):
        for name, (path, _) in _sources.items():
            sys.modules.pop(name, None)
            # Cached bytecode misses an edit that keeps the size and the second.
            Path(importlib.util.cache_from_source(str(path))).unlink(missing_ok=True)
        _sources.clear()
