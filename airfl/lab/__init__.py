"""Experiments: train through Flower under several schemes, and report on the results."""

import sys

from airfl.lab._moved import Forwarder
from airfl.lab.report.files import write_report
from airfl.lab.report.results import Results, load_results
from airfl.lab.settings.config import Config
from airfl.lab.sweep.compare import compare
from airfl.lab.training.task import Task

__all__ = ["Config", "Results", "Task", "compare", "load_results", "write_report"]

sys.meta_path.insert(0, Forwarder())
