"""Loading a CSV of numbers, over `pandas.read_csv` on the same file.

airfl's time is that of the whole way to standardized tensors: finding the layout, parsing,
judging each column, holding out a test set, and standardizing.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from measure import Targets, median_seconds

from airfl.lab.data.dataset import load_dataset

ROWS = 10_000
INPUTS = 784


def tables() -> dict[str, str]:
    """Return the text of each table, by what it holds."""
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 10, ROWS)
    inked = rng.random((ROWS, INPUTS)) < 0.2
    pixels = pd.DataFrame(rng.integers(0, 256, (ROWS, INPUTS)) * inked).add_prefix("pixel")
    decimals = pd.DataFrame(rng.normal(size=(ROWS, INPUTS)).round(6)).add_prefix("x")
    words = np.char.add("class ", labels.astype(str))
    return {
        "pixels": pixels.assign(label=labels).to_csv(index=False),
        "decimals": decimals.assign(label=labels).to_csv(index=False),
        "decimals, text labels, no header": decimals.assign(label=words).to_csv(
            index=False, header=False
        ),
    }


def ratio(path: Path) -> float:
    """Return airfl's time over pandas'."""
    jobs = {
        "pandas": lambda: pd.read_csv(path),
        "airfl": lambda: load_dataset(str(path), "", False, None, standardize=True),
    }
    seconds = median_seconds(jobs, repeats=7)
    return seconds["airfl"] / seconds["pandas"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    if hasattr(pd.options.mode, "max_threads"):  # newer versions of pandas read on several threads
        pd.set_option("mode.max_threads", 1)
    targets = Targets()
    print(f"Writing tables of {ROWS:,} × {INPUTS + 1}; pandas {pd.__version__}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "table.csv")
        for name, text in tables().items():
            file.write_text(text, "utf-8")
            targets.at_most(f"{name}, over pandas.read_csv", ratio(file), 3)
    targets.finish()
