"""Cut the package's embedded data out of Fashion-MNIST.

Usage: python scripts/cut_embedded_data.py FOLDER

FOLDER holds the four IDX files; Debian's dataset-fashion-mnist installs them.
"""

import sys
from pathlib import Path

import numpy as np

from airfl.lab.data.public import EMBEDDED_FILE, load_public

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    x_train, y_train, x_test, y_test = load_public("fashion-mnist", Path(sys.argv[1]), False)
    np.savez_compressed(
        EMBEDDED_FILE,
        x_train=x_train[:6000],
        y_train=y_train[:6000],
        x_test=x_test[:2000],
        y_test=y_test[:2000],
    )
    print(f"{EMBEDDED_FILE.name}: {EMBEDDED_FILE.stat().st_size / 1e6:.1f} MB")
