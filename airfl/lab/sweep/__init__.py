"""Many runs: which there are, where they execute, and the folder that keeps them."""

from airfl import _lazy

__getattr__ = _lazy.exports(__name__, {"comparison": "compare"})
