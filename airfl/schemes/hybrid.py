"""Hybrid AirComp: the top slices go digitally, and what they leave out goes in analog."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from torch import Tensor

from airfl import _checks
from airfl.link import Link
from airfl.phy.detection import check_receiver
from airfl.phy.fast import energies
from airfl.scaling.base import SCALAR_BITS
from airfl.schemes.adaptive import HEADROOM
from airfl.schemes.analog import Analog
from airfl.schemes.base import Scheme
from airfl.schemes.digital import Digital, QuantizedFrame
from airfl.theory.distortion import Distortion
from airfl.theory.hybrid import HybridPlan, best_hybrid, error_bound, hybrid_nmse

# Under imperfect inversion a slice's errors grow steeply, so a thin lead is not trusted.
_CAUTION = 1.15


@dataclass(frozen=True)
class Hybrid(Scheme):
    """Send n digital slices, and the remainder x − x̂ in analog on the other slots.

    A planner picks n, the widths, each slot's power and the clip level for the SNR and
    the statistics of imperfect inversion; see `Result.plan`.
    The remainder is scaled to its measured RMS, and a common gain sets the
    strongest client's power to 1. If the measured frame would do no better than analog, it is
    sent as analog. `detector` and `prior` are those of `Digital`, but a slot whose samples
    contradict the prior is decided without it.
    """

    slots: int = 6
    _: KW_ONLY
    detector: str = "map"
    prior: str = "uniform"

    def __post_init__(self) -> None:
        detector, prior = check_receiver(self.detector, self.prior)
        slots = _checks.whole("slots", self.slots, 1, 64)
        _checks.store(self, slots=slots, detector=detector, prior=prior)

    def plan(self, clients: int, snr_db: float, gaussian: bool = False) -> HybridPlan:
        return best_hybrid(self.slots, _checks.snr("snr_db", snr_db), gaussian, Distortion())

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return hybrid_nmse(self.plan(clients, snr_db, gaussian), clients, snr_db, self.detector)

    def transmit(self, values: Tensor, link: Link, note: str = "") -> Tensor:
        """`note` heads the recorded plan, for a scheme that falls back to this one."""
        distortion, analog = link.distortion, HybridPlan((), (), float(self.slots), note=note)
        plan = best_hybrid(self.slots, link.snr_db, link.gaussian, distortion)
        if not plan.slices and link.gaussian:  # Whiten has already measured the RMS
            link.record(analog)
            return Analog(self.slots).transmit(values, link)

        link.send_side_information(SCALAR_BITS)
        variance, evenness = _spread(energies(values)[:, 0] / values.shape[1])
        if plan.slices and (link.snr_db < math.inf or distortion):
            code = Digital(plan.slices, detector=self.detector, prior=self.prior, clip=plan.clip)
            frame = QuantizedFrame(code, values, link)
            rest = Remainder(frame.remainder(), frame.spent(plan.powers), plan, self.slots, link)
            snr_db = link.snr_db + 10 * math.log10(rest.gain)
            error = error_bound(
                plan, snr_db, rest.variance, plan.clip or 1.0, distortion, rest.evenness
            )
            error *= _CAUTION if distortion else 1
            if error < error_bound(analog, link.snr_db, variance, None, distortion, evenness):
                link.record(replace(plan, note=note))
                repeats = self.slots - code.slots
                coarse = frame.send([rest.gain * p for p in plan.powers], repeats, wary=True)
                return coarse + rest.send(repeats)
        link.record(analog)
        return link.send_analog(values, self.slots, math.sqrt(HEADROOM / (2 * variance)))


class Remainder:
    """What the slices leave out, (clients, n), and the `gain` that brings the whole power to 1.

    `spent`, (clients,), is the energy of the digital slots as planned.
    """

    def __init__(
        self, values: Tensor, spent: np.ndarray, plan: HybridPlan, slots: int, link: Link
    ) -> None:
        self._values, self._link, self._energy = values, link, plan.analog_energy
        left_over, pairs = energies(values)[:, 0], values.shape[1] / 2
        self.variance, self.evenness = _spread(left_over / (2 * pairs))
        spent = spent + left_over * plan.analog_energy / (2 * self.variance)
        self.gain = HEADROOM * slots * pairs / float(spent.max())
        link.send_side_information(2 * SCALAR_BITS)

    def send(self, repeats: int) -> Tensor:
        """Return the estimate of the remainders' sum, sent on the first `repeats` slots."""
        amplitude = math.sqrt(self.gain * self._energy / (2 * repeats * self.variance))
        return self._link.send_analog(self._values, repeats, amplitude)


def _spread(variances: np.ndarray) -> tuple[float, float]:
    """Return the largest, kept above zero so that it can divide, and the mean over it."""
    largest = max(float(variances.max()), 1e-30)
    return largest, float(variances.mean()) / largest
