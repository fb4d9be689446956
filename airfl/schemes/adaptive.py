"""Digital AirComp whose precision and slices follow the link."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

from torch import Tensor

from airfl import _checks
from airfl.channel import Link
from airfl.phy.detection import check_receiver
from airfl.scaling.base import SCALAR_BITS
from airfl.schemes.base import Scheme
from airfl.schemes.digital import Digital, QuantizedFrame
from airfl.theory.slicing import best_bits, best_code, best_slices

# Keeps a measured power of 1 from rounding to just above it.
HEADROOM = 1 - 1e-6


@dataclass(frozen=True)
class Adaptive(Scheme):
    """Plan a `Digital` code for the SNR and the number of clients at hand.

    With `mean_snr_db` this is Algorithm 1: the precision is set once from the mean SNR, and the
    slices follow the actual SNR. Without it, precision, slices and the clip level are searched
    together, and a common gain sets the strongest client's measured power to 1.
    `detector` and `prior` are those of `Digital`. Plans are cached; see `Result.plan`.
    """

    slots: int = 6
    mean_snr_db: float | None = None
    _: KW_ONLY
    detector: str = "map"
    prior: str = "uniform"

    def __post_init__(self) -> None:
        slots = _checks.whole("slots", self.slots, 1, _checks.MAX_BITS)
        detector, prior = check_receiver(self.detector, self.prior)
        _checks.store(self, slots=slots, detector=detector, prior=prior)
        if self.mean_snr_db is not None:
            _checks.store(self, mean_snr_db=_checks.snr("mean_snr_db", self.mean_snr_db))

    def plan(self, clients: int, snr_db: float, gaussian: bool = False) -> Digital:
        clients, snr_db = _checks.client_count(clients), _checks.snr("snr_db", snr_db)
        if self.mean_snr_db is None:
            slices, clip = best_code(self.slots, clients, snr_db, gaussian, self.detector)
        else:
            slices, clip = _algorithm_1(self.slots, clients, self.mean_snr_db, snr_db), None
        code = Digital(slices, detector=self.detector, prior=self.prior, clip=clip)
        return code.plan(clients, snr_db, gaussian)

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        code = self.plan(link.clients, link.snr_db, link.gaussian)
        if self.mean_snr_db is not None:
            return code.transmit(values, link)
        frame, gain = self._measure(code, values, link)
        if gain < 0.9:  # peaked data costs so much power that the plan's SNR is out of reach
            reduced_db = link.snr_db + math.floor(20 * math.log10(gain)) / 2
            code = self.plan(link.clients, max(reduced_db, _checks.LOWEST_SNR_DB), link.gaussian)
            frame, gain = self._measure(code, values, link)
        link.record_plan(code, values)
        return frame.send([gain] * self.slots)

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return self.plan(clients, snr_db, gaussian).predict(clients, snr_db, gaussian)

    def _measure(self, code: Digital, values: Tensor, link: Link) -> tuple[QuantizedFrame, float]:
        """Quantize, and return the power gain that brings the strongest client to 1."""
        frame = QuantizedFrame(code, values, link)
        link.send_side_information(SCALAR_BITS)
        budget = self.slots * values.shape[1] / 2
        return frame, HEADROOM * budget / float(frame.energies.sum(dim=1).max())


@lru_cache(maxsize=4096)
def _algorithm_1(slots: int, clients: int, mean_snr_db: float, snr_db: float) -> tuple[int, ...]:
    return best_slices(best_bits(slots, clients, mean_snr_db), slots, clients, snr_db)
