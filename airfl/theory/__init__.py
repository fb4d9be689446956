"""Closed forms and planners, in NumPy and SciPy. Nothing here simulates."""

from airfl.theory.detection import boundaries
from airfl.theory.errors import asymptotic_nmse, latency, nmse
from airfl.theory.lambert import r_lambert
from airfl.theory.prior import exact_prior, normal_prior
from airfl.theory.regime import digital_regime, max_clients
from airfl.theory.slicing import best_bits, best_slices

__all__ = [
    "asymptotic_nmse",
    "best_bits",
    "best_slices",
    "boundaries",
    "digital_regime",
    "exact_prior",
    "latency",
    "max_clients",
    "nmse",
    "normal_prior",
    "r_lambert",
]
