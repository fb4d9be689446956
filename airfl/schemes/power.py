"""The gain that all clients share, in a scheme that measures its own symbols."""

import numpy as np

from airfl.link import Link

_HEADROOM = 1 - 1e-6  # keeps a measured power from rounding to just above its bound


def common_gain(power: np.ndarray, link: Link) -> float:
    """Return the largest factor on symbols of `power`, (clients,), that all clients can afford."""
    return _HEADROOM / max(float((power / link.allowance).max()), 1e-30)
