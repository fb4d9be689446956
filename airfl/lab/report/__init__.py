"""From rows to what a person reads: summaries, tables, figures and one page."""
