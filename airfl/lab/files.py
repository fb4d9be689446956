"""Which files the user's code reads while it runs, so that a later change of them is noticed."""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_NOT_THE_USERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + os.sep,
    *("/proc/", "/sys/", "/dev/", "/etc/", "/usr/"),
)
_watching: list[dict[str, bool]] = []  # for each file, whether it has only been read


@contextmanager
def watched() -> Iterator[set[str]]:
    """Yield a set that holds, afterwards, the files that Python opened for reading alone."""
    _listen()
    read: set[str] = set()
    opened: dict[str, bool] = {}
    _watching.append(opened)
    try:
        yield read
    finally:
        _watching.pop()
        paths = (str(Path(name).resolve()) for name, only_read in opened.items() if only_read)
        read.update(
            path
            for path in paths
            if not (
                path.startswith(_NOT_THE_USERS)
                or path.endswith((".py", ".pyc"))
                or "site-packages" in path
            )
            and Path(path).is_file()
        )


def digests(paths: Iterable[str]) -> dict[str, str]:
    """Return a digest of each file that exists."""
    found = {}
    for path in filter(os.path.isfile, sorted(paths)):
        with Path(path).open("rb") as file:
            found[path] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return found


@cache
def _listen() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watching and not isinstance(arguments[0], int):
            name, reads = os.fsdecode(arguments[0]), not arguments[2] & (os.O_WRONLY | os.O_RDWR)
            _watching[-1][name] = reads and _watching[-1].get(name, True)

    sys.addaudithook(note)
