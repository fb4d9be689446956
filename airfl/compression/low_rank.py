"""Low-rank compression by one step of power iteration a round."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from airfl import _checks
from airfl.compression.base import Compression, Round


@dataclass(frozen=True)
class LowRank(Compression):
    """Send each matrix M as two thin ones, with error feedback.

    The first sum is P = M·Q, with Q from the last round. The server orthonormalizes it to P̂, and
    sends that down. The second sum is Q = Mᵀ·P̂, and the estimate is P̂·Qᵀ. An array is a matrix of
    its first axis by the others. Vectors, and matrices too small to gain, go whole with Q. An
    update that is one vector is folded into a square.
    """

    rank: int = 8
    error_feedback: bool = field(default=True, init=False, repr=False)

    def __post_init__(self) -> None:
        _checks.store(self, rank=_checks.whole("rank", self.rank, 1, 4096))

    def transmit(self, updates: Tensor, uplink: Round) -> Tensor:
        estimate = updates.new_empty(updates.shape[1])
        matrices, vectors = self._parts(updates, uplink)
        results, whole = self._parts(estimate[None], uplink)
        firsts = [own @ self._last_basis(name, own, uplink) for name, own in matrices.items()]
        bases = [torch.linalg.qr(total).Q for total, _ in _sum_together(firsts, uplink)]
        seconds = [(basis.T @ own).mT for basis, own in zip(bases, matrices.values(), strict=True)]
        sums = _sum_together(seconds + vectors, uplink)
        for (name, own), basis, (total, sent) in zip(matrices.items(), bases, sums, strict=False):
            torch.mm(basis, total.T, out=results[name][0])
            uplink.shared[name] = torch.linalg.qr(total).Q
            for matrix, factor in zip(own, sent, strict=True):
                matrix.addmm_(basis, factor.T, alpha=-1)
        for own, result, (total, sent) in zip(vectors, whole, sums[len(bases) :], strict=True):
            result[0] = total
            own -= sent
        return estimate

    def _parts(self, rows: Tensor, uplink: Round) -> tuple[dict[str, Tensor], list[Tensor]]:
        """Return views of `rows`: the matrices, (clients, a, b), and what goes whole."""
        arrays = uplink.arrays(rows)
        if [array.ndim for array in arrays.values()] == [2]:
            side = math.isqrt(rows.shape[1])
            end = rows.shape[1] // side * side
            arrays = {"folded": rows[:, :end].unflatten(1, (side, -1)), "rest": rows[:, end:]}
        matrices, vectors = {}, []
        for name, array in arrays.items():
            matrix = (
                array.flatten(2) if array.ndim > 2 else array.view(len(rows), 1, array[0].numel())
            )
            if self.rank * sum(matrix.shape[1:]) < math.prod(matrix.shape[1:]):
                matrices[name] = matrix
            else:
                vectors.append(matrix.flatten(1))
        return matrices, vectors

    def _last_basis(self, name: str, matrices: Tensor, uplink: Round) -> Tensor:
        shape = (matrices.shape[2], self.rank)
        if name in uplink.shared and uplink.shared[name].shape == shape:
            return uplink.shared[name].to(matrices)
        drawn = torch.randn(shape, generator=uplink.generator, dtype=matrices.dtype, device="cpu")
        basis: Tensor = torch.linalg.qr(drawn).Q
        return basis.to(matrices.device)


def _sum_together(parts: list[Tensor], uplink: Round) -> list[tuple[Tensor, Tensor]]:
    """Send several (clients, ...) as one sum, and return each one's total and what was sent."""
    if not parts:
        return []
    total, sent = uplink.sum(torch.cat([part.flatten(1) for part in parts], dim=1))
    sizes = [part[0].numel() for part in parts]
    pieces = zip(parts, total.split(sizes), sent.split(sizes, dim=1), strict=True)
    return [(own.view(part.shape[1:]), each.reshape(part.shape)) for part, own, each in pieces]
