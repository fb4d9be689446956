"""Training in a shared subspace: what clients train is all that they send.

Each round, everyone draws the same orthonormal basis B for each linear layer's inputs. Clients
train C in W + C·Bᵀ and send C, so nothing is lost to compression. Training in a random subspace is
after Li, Farkhoor, Liu and Yosinski, "Measuring the Intrinsic Dimension of Objective Landscapes"
(arXiv 1804.08838), where one basis serves all layers and never changes.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from airfl import lab


@dataclass(frozen=True)
class Subspace(lab.Client):
    """`ranks` has one entry a linear layer. The first layer's rate is `boost` times the others'.

    Of the biases, only the last is trained.
    """

    ranks: tuple[int, ...] = (12, 48)
    boost: float = 30.0
    sends_model = False

    def train(self, turn: lab.Turn) -> None:
        bases = self.bases(turn.model, turn.seed)
        moves = [
            B.new_zeros(layer.out_features, B.shape[1], requires_grad=True) for layer, B in bases
        ]
        bias = torch.zeros_like(moves[-1][:, 0], requires_grad=True)
        pairs = zip(bases, moves, strict=True)
        hooks = [layer.register_forward_hook(partial(_moved, B, C)) for (layer, B), C in pairs]
        rates = [turn.rate * self.boost] + [turn.rate] * len(moves)
        for x, y in turn.batches():
            slopes = torch.autograd.grad(turn.criterion(turn.model(x) + bias, y), [*moves, bias])
            for own, slope, rate in zip([*moves, bias], slopes, rates, strict=True):
                own.data.sub_(slope, alpha=rate)
        for hook in hooks:
            hook.remove()
        turn.send({f"layer {place}": C for place, C in enumerate(moves)} | {"bias": bias})

    def receive(self, server: lab.Server) -> None:
        for place, (layer, B) in enumerate(self.bases(server.model, server.seed)):
            layer.weight.add_(server.averages[f"layer {place}"] @ B.T)
        layer.bias.add_(server.averages["bias"])

    def bases(self, model: nn.Module, seed: int) -> list[tuple[nn.Linear, Tensor]]:
        """Return each linear layer with its basis, (inputs, rank)."""
        generator = torch.Generator().manual_seed(seed)
        layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
        return [
            (layer, torch.linalg.qr(torch.randn(layer.in_features, rank, generator=generator)).Q)
            for layer, rank in zip(layers, self.ranks, strict=True)
        ]


def _moved(B: Tensor, C: Tensor, layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    return output + inputs[0] @ B @ C.T
