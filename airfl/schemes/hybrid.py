"""Hybrid AirComp: the top slices go digitally, and what they leave out goes in analog."""

import math
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from airfl import _checks
from airfl.channel import Link
from airfl.phy.detection import check_receiver
from airfl.scaling.base import SCALAR_BITS
from airfl.schemes.adaptive import HEADROOM
from airfl.schemes.analog import Analog, energies, send_analog
from airfl.schemes.base import Scheme
from airfl.schemes.digital import Digital, QuantizedFrame
from airfl.theory.errors import analog_nmse
from airfl.theory.hybrid import HybridPlan, best_hybrid, error_bound, hybrid_nmse


@dataclass(frozen=True)
class Hybrid(Scheme):
    """Send n digital slices, and the remainder x − x̂ in analog on the other slots.

    A planner picks n, the widths, each slot's power and the clip level for the SNR; see
    `Result.plan`. The remainder is scaled to its measured RMS, and a common gain sets the
    strongest client's power to 1. If the measured frame would do no better than analog, it is
    sent as analog. `detector` and `prior` are those of `Digital`.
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
        return best_hybrid(self.slots, _checks.snr("snr_db", snr_db), gaussian)

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return hybrid_nmse(self.plan(clients, snr_db, gaussian), clients, snr_db, self.detector)

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        plan = self.plan(link.clients, link.snr_db, link.gaussian)
        if not plan.slices and link.gaussian:  # Whiten has already measured the RMS
            link.record_plan(plan, values)
            return Analog(self.slots).transmit(values, link)

        pairs = values.shape[1] / 2
        link.send_side_information(SCALAR_BITS)
        variance = _strongest(energies(values), pairs)
        if plan.slices and link.snr_db < math.inf:
            estimate = self._send_split(plan, values, link, variance)
            if estimate is not None:
                return estimate
        link.record_plan(HybridPlan((), (), float(self.slots)), values)
        return send_analog(values, link, self.slots, math.sqrt(HEADROOM / (2 * variance)))

    def _send_split(
        self, plan: HybridPlan, values: Tensor, link: Link, variance: float
    ) -> Tensor | None:
        """Send by `plan`, or return None if the clients' measurements favour plain analog."""
        code = Digital(plan.slices, detector=self.detector, prior=self.prior, clip=plan.clip)
        frame = QuantizedFrame(code, values, link)
        remainder, pairs = frame.remainder(), values.shape[1] / 2
        left_over = energies(remainder)
        left_variance = _strongest(left_over, pairs)
        spent = frame.energies @ frame.energies.new_tensor(plan.powers)
        spent += left_over * plan.analog_energy / (2 * left_variance)
        gain = HEADROOM * self.slots * pairs / float(spent.max())
        link.send_side_information(2 * SCALAR_BITS)

        snr_db = link.snr_db + 10 * math.log10(gain)
        error = error_bound(plan, snr_db, left_variance, plan.clip or 1.0)
        if error >= variance * analog_nmse(self.slots, 1, link.snr_db):
            return None
        link.record_plan(plan, values)
        repeats = self.slots - code.slots
        amplitude = math.sqrt(gain * plan.analog_energy / (2 * repeats * left_variance))
        coarse = frame.send([gain * power for power in plan.powers])
        return coarse + send_analog(remainder, link, repeats, amplitude)


def _strongest(energy: Tensor, pairs: float) -> float:
    """Return the largest client's mean square, kept above zero so that it can divide."""
    return max(float(energy.max()) / (2 * pairs), 1e-30)
