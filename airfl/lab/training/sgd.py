"""A client's optimizer: `torch.optim.SGD`'s arithmetic, with FedProx's pull."""

import torch
from torch import Tensor, nn


class LocalSGD:
    """SGD with momentum, weight decay and FedProx's pull towards the global weights w₀.

    g = ∇loss + μ·(w − w₀) + decay·w
    v ← momentum·v + g
    w ← w − rate·v

    It is written out because `torch.optim`'s bookkeeping takes a fifth of a small model's round.
    """

    def __init__(
        self, model: nn.Module, rate: float, momentum: float, proximal_mu: float, decay: float = 0.0
    ) -> None:
        self._rate = rate
        self._momentum = momentum
        self._mu = proximal_mu
        self._decay = decay
        self._weights = [weight for weight in model.parameters() if weight.requires_grad]
        if proximal_mu:
            self._anchors = [weight.detach().clone() for weight in self._weights]
        if momentum:
            self._velocities = [torch.zeros_like(weight) for weight in self._weights]

    def step(self, loss: Tensor) -> None:
        """Take one step down `loss`. Weights that it does not depend on stay."""
        gradients = torch.autograd.grad(loss, self._weights, allow_unused=True)
        with torch.no_grad():
            for index, (weight, gradient) in enumerate(zip(self._weights, gradients, strict=True)):
                if gradient is None:
                    continue
                if self._mu:
                    gradient = (weight - self._anchors[index]).mul_(self._mu).add_(gradient)
                if self._decay:
                    gradient = gradient.add(weight, alpha=self._decay)
                if self._momentum:
                    gradient = self._velocities[index].mul_(self._momentum).add_(gradient)
                weight.add_(gradient, alpha=-self._rate)

    def first_steps(self, weight: Tensor, gradients: Tensor, out: Tensor) -> None:
        """Write to each row of `out` the `weight` after one step on that row of `gradients`.

        On a first step the pull is zero, and the velocity is the gradient.
        """
        start = weight.detach()
        if self._decay:
            start = start * (1 - self._rate * self._decay)
        torch.add(start, gradients.detach(), alpha=-self._rate, out=out)
