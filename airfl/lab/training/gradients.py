"""The gradients of many clients at one model, from one pass over all their batches.

`torch.func` could return each client's whole gradient, but much of the time would go to moving
those through memory. A linear layer z = W·a + b has a shorter description:

    ∂loss/∂W = Σ δ·aᴴ over a client's examples, with δ = ∂loss/∂z.

So the pass returns δ and a, and their product is formed later, for a few clients at a time.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Criterion = Callable[[Tensor, Tensor], Tensor]  # the mean loss of (outputs, labels)


@dataclass(frozen=True)
class Gradients:
    """Each client's gradient of one weight: rest + Σ δ·aᴴ.

    Attributes
    ----------
    rest : (clients, *shape), or None
        What comes from every use of the weight other than as a linear layer's W, if there is any.
    factors : list of (δ, a)
        A pair for each use as W, of (clients, examples, outputs) and (clients, examples, inputs).
    """

    rest: Tensor | None
    factors: list[tuple[Tensor, Tensor]]

    def of(self, clients: slice) -> Tensor:
        """Return the whole gradients of some clients, (clients, *shape)."""
        terms = [deltas[clients].mT @ inputs[clients].conj() for deltas, inputs in self.factors]
        if self.rest is not None:
            terms.append(self.rest[clients])
        return reduce(torch.add, terms)


class _Call(NamedTuple):
    """One call of a linear layer in a forward pass."""

    number: int
    weight_name: str
    output_shape: tuple[int, ...]


class GradientPass:
    """One forward and backward pass of a model, for clients whose batches have one shape.

    A probe p = 0 is added to each linear layer's output, z = W·a + b + p, so that ∂loss/∂p is δ.
    """

    def __init__(self, model: nn.Module, criterion: Criterion) -> None:
        self._model = model
        self._criterion = criterion
        self._probes_by_shape: dict[torch.Size, dict[_Call, Tensor]] = {}  # of a batch

    def __call__(self, x: Tensor, y: Tensor) -> dict[str, Gradients]:
        """Return the gradients of each trainable weight, for batches of (clients, batch, ...)."""
        weights = {n: w.detach() for n, w in self._model.named_parameters() if w.requires_grad}
        probes = self._probes(weights, x[0], y[0])
        of_one_client = torch.func.grad(self._loss, argnums=(0, 1), has_aux=True)
        of_each_client = torch.func.vmap(of_one_client, in_dims=(None, None, 0, 0))
        (rests, deltas), inputs = of_each_client(weights, probes, x, y)

        gradients = {}
        for name, rest in rests.items():
            calls = [call for call in inputs if call.weight_name == name and call in probes]
            factors = [(_by_example(deltas[call]), _by_example(inputs[call])) for call in calls]
            gradients[name] = Gradients(None if factors and _is_unused(rest) else rest, factors)
        return gradients

    def _loss(
        self, weights: dict[str, Tensor], probes: dict[_Call, Tensor], x: Tensor, y: Tensor
    ) -> tuple[Tensor, dict[_Call, Tensor]]:
        """Return one client's loss, and the input a of each call of a linear layer."""
        with _LinearCalls(weights, probes) as calls:
            outputs = torch.func.functional_call(self._model, weights, (x,))
        return self._criterion(outputs, y), calls.inputs

    def _probes(self, weights: dict[str, Tensor], x: Tensor, y: Tensor) -> dict[_Call, Tensor]:
        """Return a probe for each call that the first batch of this shape has made."""
        if x.shape not in self._probes_by_shape:
            _, inputs = self._loss(weights, {}, x, y)
            self._probes_by_shape[x.shape] = {
                call: a.new_zeros(()).expand(call.output_shape) for call, a in inputs.items()
            }
        return self._probes_by_shape[x.shape]


class _LinearCalls(TorchFunctionMode):
    """While it is entered, it sees each call of `linear` whose W is one of `weights`.

    It notes the call's input a. If the call has a probe, it adds that, and hides W from autograd.
    """

    def __init__(self, weights: Mapping[str, Tensor], probes: Mapping[_Call, Tensor]) -> None:
        super().__init__()
        self._name_of = {id(weight): name for name, weight in weights.items()}
        self._probes = probes
        self.inputs: dict[_Call, Tensor] = {}

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        is_linear = function is nn.functional.linear and len(args) >= 2
        if not (is_linear and id(args[1]) in self._name_of):
            return function(*args, **kwargs)

        inputs, weight, *bias = args
        output_shape = (*inputs.shape[:-1], len(weight))
        call = _Call(len(self.inputs), self._name_of[id(weight)], output_shape)
        self.inputs[call] = inputs
        if call not in self._probes:
            return function(*args, **kwargs)
        return function(inputs, weight.detach(), *bias, **kwargs) + self._probes[call]


def _by_example(values: Tensor) -> Tensor:
    """Return (clients, ..., n) as (clients, examples, n). Each step of a sequence counts as one."""
    return values.reshape(len(values), -1, values.shape[-1])


def _is_unused(gradients: Tensor) -> bool:
    """For a weight that the loss does not reach, `vmap` repeats one array of zeros."""
    is_repeated = len(gradients) == 1 or gradients.stride(0) == 0
    return is_repeated and not gradients[0].any()
