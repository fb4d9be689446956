"""`compare`: a sweep over schemes, SNRs and seeds that can stop at any time and go on."""

from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from airfl import _checks
from airfl.lab.report.files import write_report
from airfl.lab.report.results import Results
from airfl.lab.settings.config import Config
from airfl.lab.settings.file import overlay, read_settings, spell_settings
from airfl.lab.sweep import executors, store
from airfl.lab.sweep.preflight import preflight
from airfl.lab.training.task import dataset_of


def compare(
    config: Config | str | PathLike[str] | None = None, *, progress: bool = True, **settings: Any
) -> Results:
    """Train under each scheme at each SNR for each seed, and return the results.

    Parameters
    ----------
    config : Config or path of a TOML file, optional
    progress : bool
        Whether to show a progress bar.
    **settings
        Any field of `Config`, overriding `config`, and:

        out : folder. Each finished run is saved there, a second call goes on from those runs,
        and the report is written at the end. Without it, nothing is written.

        jobs : number of worker processes. ray : address of a Ray cluster to run on instead.
    """
    base = {}
    if config is not None:
        base = config.as_table() if isinstance(config, Config) else read_settings(Path(config))
    merged = overlay(base, spell_settings(settings))
    out, jobs, ray = (merged.pop(key, None) for key in ("out", "jobs", "ray"))
    config = Config(**merged)
    jobs = _checks.whole("jobs", 1 if jobs is None else jobs, 1, 1024)
    if out is not None and not isinstance(out, str | PathLike):
        raise TypeError(f"out must be the path of a folder (got {out!r})")
    folder = None if out is None else Path(out).expanduser()
    if ray is not None:
        if jobs > 1:
            raise ValueError(f"set jobs or ray, not both (got jobs={jobs}, ray={ray!r})")
        ray = executors.check_ray(str(ray))

    data = dataset_of(config)
    manifest = store.new_manifest(config, preflight(config, data, trains_here=ray is None))
    rows, runs = [], config.runs()
    if folder:
        manifest = store.claim(folder, manifest)
        rows = store.read_rows(folder)
        runs = [run for run in runs if not store.run_path(folder, run).exists()]

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not progress) as bar:
        done = manifest["runs"] - len(runs)
        text = f"Rounds ({done} runs kept)" if done else "Rounds"
        total = manifest["runs"] * config.rounds
        counter = bar.add_task(text, total=total, completed=done * config.rounds)
        if ray is not None and runs:
            finished = executors.run_on_ray(config, runs, data, ray)
        elif jobs > 1 and len(runs) > 1:
            finished = executors.run_in_processes(config, runs, jobs)
        else:
            finished = executors.run_here(config, runs, data, lambda: bar.advance(counter))
        with closing(finished):
            for count, (run, new_rows) in enumerate(finished, start=done + 1):
                if folder:
                    store.save_run(folder, run, new_rows)
                rows += new_rows
                bar.update(counter, completed=count * config.rounds)

    results = Results(manifest, rows)
    if folder:
        write_report(results, folder)
    return results
