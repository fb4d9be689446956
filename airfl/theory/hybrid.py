"""The planner and the predicted error of hybrid AirComp: digital top slices, analog remainder."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize

from airfl._checks import MAX_BITS
from airfl.theory.detection import noise_std, rounding_error
from airfl.theory.distortion import Distortion
from airfl.theory.errors import aggregation_nmse, analog_nmse, slice_weights
from airfl.theory.quantizer import best_clip, half_range, quantizer_error
from airfl.theory.slicing import CLIP_LEVELS

_POWER_STEPS = 96
_HIGHEST_PLANNED_SNR_DB = 100.0  # by here all 32 bits are free of errors on six slots


@dataclass(frozen=True)
class HybridPlan:
    """How `Hybrid` spends its slots.

    `slices` and `powers` describe the digital slots, least significant first. The analog slots
    share `analog_energy`, so that sum(powers) + analog_energy = slots. `clip` is in RMS, and None
    under a range scaling. With no slices the plan is plain analog. `note` says why another
    scheme fell back to this plan.
    """

    slices: tuple[int, ...]
    powers: tuple[float, ...]
    analog_energy: float
    clip: float | None = None
    note: str = field(default="", repr=False)

    def __str__(self) -> str:
        if not self.slices:
            return f"{self.note}all analog"
        powers = ", ".join(f"{power:.2f}" for power in self.powers)
        clip = "" if self.clip is None else f", clip {self.clip:g}"
        return (
            f"{self.note}slices {list(self.slices)} at powers [{powers}], "
            f"analog energy {self.analog_energy:.2f}{clip}"
        )


def hybrid_nmse(plan: HybridPlan, clients: int, snr_db: float, detector: str) -> float:
    """Return the detection error of the slices plus r/(K·γ·E), r being the remainder's variance."""
    digital = aggregation_nmse(plan.slices, clients, snr_db, detector, plan.clip, plan.powers)
    return digital + _remainder(plan) * analog_nmse(plan.analog_energy, clients, snr_db)


def error_bound(
    plan: HybridPlan,
    snr_db: float,
    remainder: float,
    clip: float | None,
    distortion: Distortion,
    evenness: float = 1.0,
) -> float:
    """Return the squared error of the sum, with ML's bound for each slice.

    The bound needs no prior, so it holds for correlated clients, and for any number of them.
    `remainder` is the largest client's variance, and `evenness` the mean one's over that.
    """
    slots = zip(reversed(plan.slices), reversed(plan.powers), strict=True)
    errors = [
        _slice_error(width, snr_db, power, distortion, from_top)
        for from_top, (width, power) in enumerate(slots)
    ]
    digital = np.array(errors[::-1]) @ np.array(slice_weights(plan.slices, clip))
    analog = analog_nmse(plan.analog_energy, 1, snr_db) + evenness * distortion.below(len(errors))
    return float(digital) + remainder * analog


def _slice_error(
    width: int, snr_db: float, power: ArrayLike, distortion: Distortion, from_top: int
) -> NDArray[np.float64]:
    """Return a slice's error in squared steps. More power beats noise, but not interference."""
    levels, shares = distortion.classes(from_top)
    thermal = noise_std(width, snr_db) ** 2 / np.asarray(power)[..., None]
    return rounding_error(np.sqrt(thermal + noise_std(width, 0) ** 2 * levels)) @ shares


@lru_cache(maxsize=4096)
def best_hybrid(slots: int, snr_db: float, gaussian: bool, distortion: Distortion) -> HybridPlan:
    """Return the plan with the least `error_bound`.

    Dynamic programming finds the best widths on a grid of powers, for each precision. The three
    best precisions then have their powers refined.
    """
    snr_db = min(snr_db, _HIGHEST_PLANNED_SNR_DB)
    energies = np.linspace(0, slots, _POWER_STEPS + 1)[:-1]
    analog_noise = 10 ** (-snr_db / 10) / (slots - energies)
    clips = CLIP_LEVELS if gaussian else (None,)
    spans = np.array([(2 * half_range(clip)) ** 2 for clip in clips])
    candidates = []
    for bits, stack in _best_stacks(slots, snr_db, energies, distortion).items():
        remainders = np.array([quantizer_error(bits, clip) for clip in clips])
        below = np.array([distortion.below(count) for count in range(slots)])
        analog = analog_noise + below[(stack.widths > 0).sum(axis=1)]
        errors = np.outer(spans, stack.cost) + np.outer(remainders, analog)
        if distortion and gaussian:
            # A tighter clip leaves a remainder that follows the slices, and both err together.
            errors[np.array(CLIP_LEVELS) < min(best_clip(bits), 2.0)] = np.inf
        clip, used = np.unravel_index(np.argmin(errors), errors.shape)
        widths, steps = stack.widths[used], stack.steps[used]
        powers = tuple(energies[steps[widths > 0]].tolist())
        slices = tuple(widths[widths > 0].tolist())
        plan = HybridPlan(slices, powers, slots - sum(powers), clips[clip])
        candidates.append((errors[clip, used], plan))
    candidates.sort(key=lambda entry: entry[0])
    plans = [HybridPlan((), (), float(slots))]
    plans += [_refine(plan, slots, snr_db, distortion) for _, plan in candidates[:3]]
    return min(plans, key=lambda plan: planned_error(plan, snr_db, distortion))


def planned_error(plan: HybridPlan, snr_db: float, distortion: Distortion) -> float:
    """Return `error_bound` for clients of unit variance."""
    return error_bound(plan, snr_db, _remainder(plan), plan.clip, distortion)


def _remainder(plan: HybridPlan) -> float:
    return quantizer_error(sum(plan.slices), plan.clip) if plan.slices else 1.0


@dataclass
class _Stack:
    """For each energy on the grid: the least detection error, and the slices that reach it."""

    cost: NDArray[np.float64]
    widths: NDArray[np.int_]
    steps: NDArray[np.int_]

    def better_of(self, other: "_Stack") -> "_Stack":
        keep = self.cost <= other.cost
        return _Stack(
            np.where(keep, self.cost, other.cost),
            np.where(keep[:, None], self.widths, other.widths),
            np.where(keep[:, None], self.steps, other.steps),
        )


def _best_stacks(
    slots: int, snr_db: float, energies: NDArray[np.float64], distortion: Distortion
) -> dict[int, _Stack]:
    """Return the best stack of slices for each precision, adding one lower slice at a time."""
    # A slice that the whole budget cannot lift above the noise is of no use.
    usable = [w for w in range(1, MAX_BITS + 1) if noise_std(w, snr_db) < 0.6 * math.sqrt(slots)]
    # Nor is one that interference blurs: its errors then add up with those of the other slices.
    blur = math.sqrt(distortion.classes(0)[0][0])
    usable = [w for w in usable if noise_std(w, 0) * blur < 0.25]
    most = min(slots - 1, MAX_BITS)
    grid = np.arange(_POWER_STEPS)
    earlier = grid[:, None] - grid[1:]  # energy left to the slices above, by total and new step
    blank = np.zeros((_POWER_STEPS, most), dtype=int)
    layer = {0: _Stack(np.where(grid == 0, 0.0, np.inf), blank, blank)}
    best: dict[int, _Stack] = {}
    for column in reversed(range(most)):
        deeper: dict[int, _Stack] = {}
        from_top = most - 1 - column
        errors = {w: _slice_error(w, snr_db, energies[1:], distortion, from_top) for w in usable}
        for above, stack in layer.items():
            base = np.where(earlier >= 0, stack.cost[earlier], np.inf)
            for width in (w for w in usable if above + w <= MAX_BITS):
                bits = above + width
                costs = base + errors[width] / 4.0**bits
                step = costs.argmin(axis=1) + 1
                rest = grid - step
                grown = _Stack(costs.min(axis=1), stack.widths[rest], stack.steps[rest])
                grown.widths[:, column], grown.steps[:, column] = width, step
                deeper[bits] = deeper.get(bits, grown).better_of(grown)
        layer = deeper
        best |= {bits: best.get(bits, stack).better_of(stack) for bits, stack in layer.items()}
    return best


def _refine(plan: HybridPlan, slots: int, snr_db: float, distortion: Distortion) -> HybridPlan:
    def with_shares(logits: NDArray[np.float64]) -> HybridPlan:
        shares = np.exp(logits)
        *powers, analog = (slots * shares / shares.sum()).tolist()
        return HybridPlan(plan.slices, tuple(powers), analog, plan.clip)

    def log_error(logits: NDArray[np.float64]) -> float:
        return math.log(planned_error(with_shares(logits), snr_db, distortion))

    start = np.log([*plan.powers, plan.analog_energy])
    search = optimize.minimize(
        log_error, start, method="SLSQP", bounds=[(-9, 9)] * len(start), options={"maxiter": 40}
    )
    return with_shares(search.x if search.fun < log_error(start) else start)
