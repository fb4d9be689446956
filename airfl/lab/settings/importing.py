"""Find a user's model or scheme from its name, `module:object` or `file.py:object`."""

import importlib
import sys
from operator import attrgetter
from pathlib import Path
from typing import Any


def locate(what: str, name: str) -> Any:
    """Import `name`. Modules in the working directory count, as they do for `python -m`."""
    module_name, _, attribute = name.rpartition(":")
    folder = Path.cwd()
    if module_name.endswith(".py"):
        file = Path(module_name).expanduser().resolve()
        if not file.is_file():
            raise FileNotFoundError(f"{what} {name!r}: there is no file {module_name}")
        folder, module_name = file.parent, file.stem
    else:
        file = None
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
        if file and Path(module.__file__ or "").resolve() != file:
            raise ImportError(f"another module is called {module_name}; rename the file")
        return attrgetter(attribute)(module)
    except Exception as error:
        raise ValueError(f"cannot load {what} {name!r}: {type(error).__name__}: {error}") from error


def name_of(what: str, thing: Any) -> str:
    """Return the name by which `locate` finds `thing`, so that a results folder can record it."""
    qualified = getattr(thing, "__qualname__", "<")
    if "<" in qualified:
        raise ValueError(
            f"{what} must be a function or class defined at the top level of a module, so that "
            f"results can name it (got {thing!r})"
        )
    return f"{thing.__module__}:{qualified}"
