"""Coded AirComp: bit-slicing whose lowest bits are protected by one shared binary code."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from airfl import _checks, phy
from airfl.link import Link
from airfl.phy import ldpc
from airfl.phy.fast import Sliced, lane_dtype
from airfl.schemes.base import Scheme
from airfl.schemes.digital import Digital, QuantizedFrame
from airfl.schemes.hybrid import Hybrid, Remainder
from airfl.theory import coded, hybrid
from airfl.theory.coded import BLOCK_LENGTHS, CodedPlan
from airfl.theory.detection import noise_std
from airfl.theory.distortion import Distortion
from airfl.theory.hybrid import HybridPlan
from airfl.theory.prior import lattice_top

_TOLERANCE_DB = 0.03  # by which a frame's measured power may fall short of its plan
_BACKING_OFF_DB = 0.25


@dataclass(frozen=True)
class Coded(Scheme):
    """Slice, encode the lowest bit of every slice, superpose, decode, assemble; the rest in analog.

    The sum of the clients' codewords is a codeword, mod 2. So the receiver decodes the lowest bit
    of each slice's sum, and then rounds on a lattice twice as wide. Parity takes its share of the
    slots and of the power. A block that does not decode is counted in `Result.failed_blocks`, and
    is rounded without the code. Where `Hybrid` does better, that is sent, and `Result.plan` says
    why. The code follows from `seed`.
    """

    slots: int = 6
    _: KW_ONLY
    seed: int = 0
    shortest_frame: ClassVar[int] = BLOCK_LENGTHS[-1]

    def __post_init__(self) -> None:
        slots = _checks.whole("slots", self.slots, 1, 64)
        _checks.store(self, slots=slots, seed=_checks.whole("seed", self.seed, 0, _checks.MAX_SEED))

    def plan(self, clients: int, snr_db: float, gaussian: bool = False) -> HybridPlan:
        plan = self._plan(_checks.snr("snr_db", snr_db), snr_db, gaussian, BLOCK_LENGTHS[-1])
        return plan or Hybrid(self.slots).plan(clients, snr_db, gaussian)

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        plan = self.plan(clients, snr_db, gaussian)
        if isinstance(plan, CodedPlan):
            return coded.planned_error(plan, snr_db) / clients
        return Hybrid(self.slots).predict(clients, snr_db, gaussian)

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        length = max((own for own in BLOCK_LENGTHS if own <= values.shape[1]), default=0)
        obstacles = {
            "the channel is impaired": link.distortion,
            # The sum is a codeword only if each client sends all of its own, or none.
            "the speakers change within a codeword": link.speakers_change,
            "the frame is short": not length,
        }
        reason, planned_db = next(filter(obstacles.get, obstacles), None), link.snr_db
        rival = Hybrid(self.slots).offer(values, link)
        while not reason:
            if not (plan := self._plan(planned_db, link.snr_db, link.gaussian, length)):
                reason = "it does better at this SNR"
                break
            frame = _CodedFrame(plan, self.seed, values, link)
            rest = Remainder(frame.remainder, frame.spent, plan, self.slots, link)
            reached_db = link.snr_db + 10 * math.log10(rest.gain)
            if reached_db >= planned_db - _TOLERANCE_DB:
                if (
                    coded.error_bound(plan, reached_db, rest.variance, plan.clip or 1.0)
                    >= rival.error
                ):
                    reason = "it does better on these values"
                    break
                link.record(plan)
                repeats = self.slots - len(plan.slices) - plan.parity_slots
                return frame.send(rest.gain, repeats) + rest.send(repeats)
            # These values cost more power than planned, so the code has to be planned for less.
            planned_db = _BACKING_OFF_DB * math.floor(reached_db / _BACKING_OFF_DB)
            planned_db = max(planned_db, _checks.LOWEST_SNR_DB)
        link.record(replace(rival.plan, note=f"Hybrid, since {reason}: "))
        return rival.send()

    def _plan(
        self, planned_db: float, snr_db: float, gaussian: bool, length: int
    ) -> CodedPlan | None:
        """Return the plan for `planned_db`, if it beats `Hybrid` at `snr_db`."""
        if snr_db == math.inf or not (
            plan := coded.best_coded(self.slots, planned_db, gaussian, length)
        ):
            return None
        rival = hybrid.best_hybrid(self.slots, snr_db, gaussian, Distortion())
        wins = coded.planned_error(plan, planned_db) < 0.9 * hybrid.planned_error(
            rival, snr_db, Distortion()
        )
        return plan if wins else None


class _CodedFrame:
    """One frame of all clients' values, sliced and encoded. Parity slots lie below the slices."""

    def __init__(self, plan: CodedPlan, seed: int, values: Tensor, link: Link) -> None:
        self._plan, self._seed, self._link = plan, seed, link
        self._frame = QuantizedFrame(Digital(plan.slices, clip=plan.clip), values, link)
        self._blocks = max(1, values.shape[1] // BLOCK_LENGTHS[-1])
        self.remainder, parity = self._frame.remainder(), self._encoded()

        width, top = plan.parity_width, 2**plan.parity_width - 1
        self._step = 2 * (plan.clip or 1.0) / 2 ** sum(plan.refined) if width > 1 else 0.0
        if self._step:  # the nearest level whose lowest bit is the parity
            levels = ldpc.nearest_with(self.remainder / self._step + top / 2, parity[:, 0], top)
            self.remainder -= (levels - top / 2) * self._step
            parity = levels[:, None]
        lanes = parity.to(lane_dtype((width,), len(values)))
        self._parity = [Sliced(row, (width,), self._frame.sliced.dtype) for row in lanes.unbind(1)]
        own = (row.spent([plan.parity_power])[:, 0] for row in self._parity)
        self.spent = self._frame.spent(plan.powers) + sum(own)

    def send(self, gain: float, slot: int) -> Tensor:
        """Return the estimate of the sum less the remainder, (n,), sent from `slot` up."""
        plan, link, dtype, count = (
            self._plan,
            self._link,
            self._frame.sliced.dtype,
            len(self._parity),
        )
        widths = (plan.parity_width,) * count + plan.slices
        powers = [gain * power for power in (plan.parity_power,) * count + plan.powers]
        sent = [link.send_slices(row, powers[:1], slot + i) for i, row in enumerate(self._parity)]
        sent.append(link.send_slices(self._frame.sliced, powers[count:], slot + count))
        samples = torch.stack([own for each in sent for own in each])

        tops = [lattice_top(width, link.clients) for width in widths]
        sigmas = [
            noise_std(w, link.snr_db) / math.sqrt(p) for w, p in zip(widths, powers, strict=True)
        ]
        ratios = torch.stack(list(map(ldpc.parity_ratios, samples, sigmas, tops)))
        lowest = torch.cat(
            list(map(self._decoded, ratios.tensor_split(self._blocks, dim=1))), dim=1
        )
        sums = torch.stack(list(map(ldpc.nearest_with, samples, lowest.to(dtype), tops)))
        coarse = self._frame.dequantize(phy.assemble(sums[count:], plan.slices), link.clients)
        return coarse + (sums[0] - tops[0] / 2) * self._step

    def _encoded(self) -> Tensor:
        """Return the parity of every slice's lowest bit, (clients, parity slots, n)."""
        sliced = self._frame.sliced
        lowest = torch.stack([sliced.indices >> shift for shift, _ in sliced.places], dim=1) & 1
        parity = (
            ldpc.encode(block.flatten(1), self._code(block)).view(len(block), -1, block.shape[2])
            for block in lowest.tensor_split(self._blocks, dim=2)
        )
        return torch.cat(list(parity), dim=2)

    def _decoded(self, ratios: Tensor) -> Tensor:
        """Return the lowest bits of one block's sums, (slots, n); if it fails, the nearest ones."""
        count = len(self._parity)
        word = ldpc.decode(ratios[count:].flatten(), ratios[:count].flatten(), self._code(ratios))
        self._link.record(failed_blocks=word is None)
        return (ratios < 0).byte() if word is None else torch.cat(word[::-1]).view_as(ratios)

    def _code(self, block: Tensor) -> ldpc.Code:
        plan, length = self._plan, block.shape[-1]
        return ldpc.make_code(len(plan.slices) * length, plan.parity_slots * length, self._seed)
