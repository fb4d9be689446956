"""The `airfl` command. Each subcommand is a thin layer over `airfl.lab`."""

import dataclasses
import inspect
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

import airfl
from airfl import lab
from airfl.lab.report import tables
from airfl.lab.report.planning import plan_table
from airfl.lab.settings.file import overlay, parse_value, read_settings

_TABLES = ("scheme", "channel", "strategy_options")
_LISTS = ("schemes", "snr")
_FLAG_TYPES: dict[Any, type] = {int: int, int | None: int, float: float, bool: bool}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"airfl {airfl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Federated learning over the air: digital and analog AirComp."""


def compare(
    config: Annotated[Path | None, typer.Argument(help="A TOML file; flags override it.")] = None,
    out: Annotated[str | None, typer.Option(help="Results folder. Default: results.")] = None,
    jobs: Annotated[int | None, typer.Option(help="Worker processes. Default: 1.")] = None,
    ray: Annotated[str | None, typer.Option(help="Address of a Ray cluster to run on.")] = None,
    **flags: Any,
) -> None:
    """Train through Flower under each scheme and SNR, and report.

    After an interruption, the same command goes on from the runs that had finished.
    """
    given = {"out": out, "jobs": jobs, "ray": ray, **flags}
    changes = {name: _setting(name, value) for name, value in given.items() if value is not None}
    settings = overlay({"out": "results", **(read_settings(config) if config else {})}, changes)
    try:
        results = lab.compare(**settings)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished runs.", file=sys.stderr)
        raise typer.Exit(130) from None
    _show(results, Path(settings["out"]) / "report.html")


def _flag(field: dataclasses.Field) -> inspect.Parameter:
    """Make the flag for a field of `Config`, so that flags and TOML keys cannot drift apart."""
    kind: Any = _FLAG_TYPES.get(field.type, str)
    text, flag = field.metadata["help"], "--" + field.name.replace("_", "-")
    if field.name in _TABLES + _LISTS:
        kind = list[str]
    if field.default not in (None, dataclasses.MISSING):
        listed = field.default if isinstance(field.default, tuple) else [field.default]
        text = f"{text} Default: {','.join(map(str, listed))}."
    names = {"learning_rate": [flag, "--lr"], "download": ["--download/--no-download"]}
    option = typer.Option(*names.get(field.name, [flag]), help=text, show_default=False)
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _setting(name: str, value: Any) -> Any:
    if name in _LISTS:
        return ",".join(value)
    if name not in _TABLES:
        return value
    table: dict[str, Any] = {}
    for assignment in value:
        key, equals, text = assignment.partition("=")
        label, dot, option = key.strip().rpartition(".")
        if not equals or (name == "scheme") != bool(dot):
            form = "NAME.KEY=VALUE (--schemes lists schemes)" if name == "scheme" else "KEY=VALUE"
            raise ValueError(f"--{name.replace('_', '-')} takes {form} (got {assignment!r})")
        entry = {option: parse_value(text.strip())}
        table = overlay(table, {label: entry} if dot else entry)
    return table


_own = list(inspect.signature(compare).parameters.values())[:-1]
vars(compare)["__signature__"] = inspect.Signature(
    [*_own, *map(_flag, dataclasses.fields(lab.Config))]
)
app.command()(compare)


@app.command()
def report(folder: Annotated[Path, typer.Argument(help="A results folder.")]) -> None:
    """Write the HTML page, figures and tables of a results folder, finished or not."""
    results = lab.load_results(folder)
    _show(results, lab.write_report(results, folder))


@app.command()
def plan(
    clients: Annotated[int, typer.Option(help="Number of clients.")] = 10,
    snr: Annotated[float, typer.Option(help="SNR in dB.")] = 10,
    slots: Annotated[int, typer.Option(help="Symbols for a pair of values.")] = 6,
    values: Annotated[int, typer.Option(help="Values a client; sets the airtime.")] = 181_503,
    symbol_rate: Annotated[float, typer.Option(help="Symbols a second.")] = 1e6,
    gaussian: Annotated[
        bool, typer.Option("--gaussian", help="Assume whitened updates, not uniform values.")
    ] = False,
) -> None:
    """Predict each scheme's error, airtime and best settings, without training."""
    Console().print(plan_table(clients, snr, slots, values, symbol_rate, gaussian))


@app.command()
def reproduce(
    out: Annotated[Path, typer.Option(help="Folder for the figures.")] = Path("results/paper"),
) -> None:
    """Draw the paper's figures, and check its stated numbers. Exits with 1 on a miss."""
    from airfl.lab import paper

    claims = paper.reproduce(out)
    print(f"Figures and their data: {out}")
    Console().print(paper.claims_table(claims))
    if not all(claim.holds for claim in claims):
        raise typer.Exit(1)


def _show(results: lab.Results, page: Path) -> None:
    Console().print(tables.terminal(results))
    print(f"Report: {page}")


def main() -> None:
    """Run the command. An error is one line, unless AIRFL_TRACEBACK is set."""
    try:
        app()
    except Exception as error:
        if os.environ.get("AIRFL_TRACEBACK"):
            raise
        ours = isinstance(error, ValueError | TypeError | OSError)
        kind = "" if ours else f"{type(error).__name__}: "
        # Ray reports a worker's error with the whole remote traceback as its text.
        print(f"airfl: error: {kind}{getattr(error, 'cause', error)}", file=sys.stderr)
        sys.exit(2)
