"""A results folder: what it records, atomic writes, and which runs have finished."""

import hashlib
import json
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

import airfl
from airfl.lab.settings.config import Config, Run
from airfl.lab.training.run import Row

FORMAT = 1
MANIFEST = "manifest.json"

_OUTPUTS = (
    "runs",
    "figures",
    "resolved.toml",
    "rounds.csv",
    "summary.csv",
    "report.html",
    "table.tex",
)
# These may change between a sweep's start and its end. The fingerprint vouches for the data.
_FREE_SETTINGS = ("data_dir", "download", "title")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def new_manifest(config: Config, fingerprint: str) -> dict[str, Any]:
    """Return what a folder records about its sweep."""
    libraries = {name: version(name) for name in ("torch", "flwr", "numpy", "scipy")}
    return {
        "format": FORMAT,
        "config": config.as_table(),
        "runs": len(config.runs()),
        "fingerprint": fingerprint,
        "versions": {"airfl": airfl.__version__, "python": platform.python_version(), **libraries},
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return a folder's manifest, refusing a format that this version does not know."""
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(f"{folder} is not a results folder: it has no {MANIFEST}")
    manifest = _read_json(folder / MANIFEST)
    if not isinstance(manifest, dict) or "format" not in manifest:
        raise ValueError(f"{folder / MANIFEST} was not written by airfl")
    if manifest["format"] != FORMAT:
        raise ValueError(
            f"{folder} has format {manifest['format']}, and airfl {airfl.__version__} reads "
            f"format {FORMAT}: upgrade airfl"
        )
    return manifest


def claim(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """Start a sweep in `folder`, or check that the one there is the same; return its manifest."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"out must be a folder, and {folder} is a file")
    if (folder / MANIFEST).exists():
        stored = read_manifest(folder)
        _check_same_sweep(folder, stored, manifest)
        manifest = stored | {"config": manifest["config"]}
    elif taken := [name for name in _OUTPUTS if (folder / name).exists()]:
        raise FileExistsError(
            f"{folder} holds {', '.join(taken)} but no {MANIFEST}: choose another --out"
        )
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
    write_atomically(folder / "resolved.toml", tomli_w.dumps(manifest["config"]))
    return manifest


def run_path(folder: Path, run: Run) -> Path:
    """Return a run's file. Its name holds a digest of the label, which may be any text."""
    digest = hashlib.sha256(run.label.encode()).hexdigest()[:12]
    return folder / "runs" / f"{digest}_{run.snr_db!r}dB_seed{run.seed}.json"


def save_run(folder: Path, run: Run, rows: list[Row]) -> None:
    """Record a finished run."""
    write_atomically(run_path(folder, run), json.dumps(rows) + "\n")


def read_rows(folder: Path) -> list[Row]:
    """Return the rows of all finished runs."""
    return [row for path in sorted(folder.glob("runs/[0-9a-f]*.json")) for row in _read_json(path)]


def _check_same_sweep(folder: Path, stored: dict[str, Any], new: dict[str, Any]) -> None:
    before, after = stored["config"], new["config"]
    differences = [
        f"{key} was {before.get(key)!r} and is now {after.get(key)!r}"
        for key in {**before, **after}
        if key not in _FREE_SETTINGS and before.get(key) != after.get(key)
    ]
    if not differences and stored["fingerprint"] != new["fingerprint"]:
        differences = [f"it had {stored['fingerprint']}, and this has {new['fingerprint']}"]
    if differences:
        raise FileExistsError(
            f"{folder} holds results of another config: {differences[0]}. "
            "Choose another --out, or remove that folder"
        )
    if stored["versions"] != new["versions"]:
        warnings.warn(
            f"{folder} was started with {stored['versions']}; its remaining runs will use "
            f"{new['versions']}",
            stacklevel=2,
        )


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}); restore or remove it") from None
