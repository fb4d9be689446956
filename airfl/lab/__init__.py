"""Experiments: train through Flower under several schemes, and report on the results."""

from airfl.lab.config import Config
from airfl.lab.reporting import write_report
from airfl.lab.results import Results, load_results
from airfl.lab.sweep import compare
from airfl.lab.task import Task

__all__ = ["Config", "Results", "Task", "compare", "load_results", "write_report"]
