"""`compare`: a study that can stop at any time, go on, and grow."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from airfl import _checks
from airfl.lab import files
from airfl.lab.report import terminal
from airfl.lab.report.display import Results
from airfl.lab.report.files import write_report
from airfl.lab.report.joining import results_of
from airfl.lab.settings.config import Config
from airfl.lab.settings.fields import EXECUTION_KEYS, FILES
from airfl.lab.settings.file import read_settings, spell_settings
from airfl.lab.settings.tables import overlay
from airfl.lab.sweep import executors, store
from airfl.lab.sweep.store import Folder, Row
from airfl.lab.sweep.study import Job, Study
from airfl.lab.training.inputs import DATA_SETTINGS, dataset_of

_LONG_SECONDS = 60


def compare(
    config: Config | str | PathLike[str] | None = None, *, progress: bool = True, **settings: Any
) -> Results:
    """Train under each scheme at each SNR and point of the axes, for each seed.

    Parameters
    ----------
    config : Config or path of a TOML file, optional
    progress : bool
        Whether to say what data was read, and show a progress bar.
    **settings
        Any field of `Config`, overriding `config`, and:

        out : folder. Each finished run is saved there, a later call trains only the runs that
        are new, and the report is written at the end. Without it, nothing is written.

        jobs : number of worker processes. ray : address of a Ray cluster to run on instead.

        save_models : whether to keep each run's last weights in `out`.
    """
    base = {}
    if config is not None:
        base = config.given() if isinstance(config, Config) else read_settings(Path(config))
    merged = overlay(base, spell_settings(settings))
    out, jobs, ray, save_models = (merged.pop(key, None) for key in EXECUTION_KEYS)
    config = Config(**_with_clients_of_the_data(merged))
    if out is not None and not isinstance(out, str | PathLike):
        raise TypeError(f"out must be the path of a folder (got {out!r})")
    if not isinstance(save_models, bool | None) or (save_models and out is None):
        raise ValueError(f"save_models must be true or false, and needs out (got {save_models!r})")
    workers = executors.Workers(_checks.whole("jobs", 1 if jobs is None else jobs, 1, 1024), ray)

    study = Study(config, trains_here=ray is None)
    trials = study.trials()
    runs = [] if trials else study.jobs([], {})
    say: Callable[[str], None] = terminal.say if progress else lambda text: None
    for account in study.accounts:
        say(account)
    rows: dict[str, list[Row]] = {}
    with nullcontext() if out is None else store.claimed(Path(out).expanduser()) as folder:
        if trials:
            # What earlier trials chose stays in the folder's study while further ones run.
            _recall(trials, folder, rows)
            _finish(trials, study, folder, workers, rows, False, progress, study.jobs(trials, rows))
            runs = study.jobs(trials, rows)
        _finish(trials + runs, study, folder, workers, rows, bool(save_models), progress)
        manifest = folder.manifest if folder else study.manifest(trials + runs)
        results = results_of(manifest, lambda entry: rows[entry.id], folder)
        if folder:
            write_report(results, folder.path)
    return results


def _finish(
    jobs: Sequence[Job],
    study: Study,
    folder: Folder | None,
    workers: executors.Workers,
    rows: dict[str, list[Row]],
    save_models: bool,
    progress: bool,
    later: Sequence[Job] = (),
) -> None:
    """Add the rows of all `jobs` to `rows`, by identity, and train those that no file has."""
    distinct = {job.entry.id: job for job in jobs}
    if folder:
        for note in folder.adopt(study.manifest([*jobs, *later])):
            terminal.say(note)
    _recall(jobs, folder, rows)

    def lacks_model(job: Job) -> bool:
        return bool(folder and not job.entry.trial and not folder.model_path(job.entry).exists())

    new = [
        job
        for key, job in distinct.items()
        if key not in rows or (save_models and lacks_model(job))
    ]
    kept, total = len(distinct) - len(new), sum(job.config.rounds for job in distinct.values())
    done = total - sum(job.config.rounds for job in new)
    if progress and (seconds := workers.expected_seconds(new, study.data)) > _LONG_SECONDS:
        terminal.say(f"{len(new):,} runs are to train, which will take about {_spoken(seconds)}.")
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=terminal.console(stderr=True), disable=not progress) as bar:
        text = f"Rounds ({kept} runs kept)" if kept else "Rounds"
        counter = bar.add_task(text, total=total, completed=done)
        finished = workers.run(new, study.data, save_models, lambda: bar.advance(counter))
        with closing(finished):
            for job, trained in finished:
                if read := study.files[job.entry.setup] - set(trained.rows[-1].get(FILES, ())):
                    trained.rows[-1].setdefault(FILES, {}).update(files.digests(read))
                if folder:
                    folder.save(job.entry, *trained)
                rows.setdefault(job.entry.id, trained.rows)
                done += job.config.rounds
                bar.update(counter, completed=done)


def _recall(jobs: Sequence[Job], folder: Folder | None, rows: dict[str, list[Row]]) -> None:
    """Add the rows of finished runs, but set one aside if a file that it read has changed."""
    if not folder:
        return
    found = {
        job.entry.id: (job, folder.read(job.entry)) for job in jobs if job.entry.id not in rows
    }
    read = {key: own[-1].get(FILES, {}) for key, (_, own) in found.items() if own}
    now, changed = files.digests({path for own in read.values() for path in own}), set()
    for key, (job, own) in found.items():
        if stale := {path for path, old in read.get(key, {}).items() if now.get(path, old) != old}:
            folder.set_aside(job.entry)
            changed |= stale
        elif own:
            rows[key] = own
    for path in sorted(changed):
        warnings.warn(f"{path} has changed, so the runs that read it train again", stacklevel=4)


def _with_clients_of_the_data(settings: dict[str, Any]) -> dict[str, Any]:
    """With `client_column`, the table says how many clients there are."""
    if (
        not settings.get("client_column")
        or settings.get("clients", Config.clients) != Config.clients
    ):
        return settings
    owners = dataset_of(Config(**{k: v for k, v in settings.items() if k in DATA_SETTINGS})).owners
    assert owners is not None
    return settings | {"clients": len(owners.unique())}


def _spoken(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{round(seconds / 60)} minute(s)"
