"""Experiments: train through Flower under several schemes, and report on the results."""

from typing import TYPE_CHECKING

from airfl import _lazy

__all__ = ["Config", "Results", "Task", "compare", "load_results", "write_report"]

if TYPE_CHECKING:
    from airfl.lab.report.files import write_report
    from airfl.lab.report.joining import load_results
    from airfl.lab.report.results import Results
    from airfl.lab.settings.config import Config
    from airfl.lab.sweep.comparison import compare
    from airfl.lab.training.task import Task
else:
    __getattr__ = _lazy.exports(
        __name__,
        {
            "report.files": "write_report",
            "report.joining": "load_results",
            "report.results": "Results",
            "settings.config": "Config",
            "sweep.comparison": "compare",
            "training.task": "Task",
        },
    )
