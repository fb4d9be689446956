"""From rows to what a person reads: summaries, tables, figures and one page."""

from airfl import _lazy

__getattr__ = _lazy.exports(__name__, {"files": "write_report"})
