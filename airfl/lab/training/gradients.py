"""The gradients of many clients at one model, from one pass over all their batches.

`torch.func` could return each client's whole gradient, but much of the time would go to moving
those through memory. A linear layer z = W·a + b has a shorter description:

    ∂loss/∂W = Σ δ·aᴴ over a client's examples, with δ = ∂loss/∂z.

So the pass returns the factors δ and a, which are multiplied later, for a few clients at a time.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Criterion = Callable[[Tensor, Tensor], Tensor]  # the mean loss of (outputs, labels)
Weights = dict[str, Tensor]  # a value for each of a model's trainable parameters, by name


@dataclass(frozen=True)
class Gradients:
    """Each client's gradient of one weight: dense + Σ δ·aᴴ.

    Attributes
    ----------
    dense : (clients, *shape), or None
        The part that is not kept as factors. For a bias, that is all of it.
    factors : list of (δ, a)
        A pair for each use of the weight as a linear layer's W: (clients, examples, outputs) and
        (clients, examples, inputs).
    """

    dense: Tensor | None
    factors: list[tuple[Tensor, Tensor]]

    def of(self, clients: slice) -> Tensor:
        """Return the whole gradients of some clients, (clients, *shape)."""
        return reduce(torch.add, self._terms(clients))

    def _terms(self, clients: slice) -> Iterator[Tensor]:
        for deltas, inputs in self.factors:
            yield deltas[clients].mT @ inputs[clients].conj()
        if self.dense is not None:
            yield self.dense[clients]


class _Call(NamedTuple):
    """One call of a linear layer."""

    position: int  # among those of a forward pass
    weight_name: str
    output_shape: tuple[int, ...]


class GradientPass:
    """One forward and backward pass of a model, for clients whose batches have one shape.

    A probe p = 0 is added to each linear layer's output, z = W·a + b + p, so that ∂loss/∂p is δ.
    A call without a probe is left to autograd, and so ends in the dense part.
    """

    def __init__(self, model: nn.Module, criterion: Criterion) -> None:
        self._model = model
        self._criterion = criterion
        self._probes_by_batch_shape: dict[torch.Size, dict[_Call, Tensor]] = {}

    def __call__(self, weights: Weights, x: Tensor, y: Tensor) -> dict[str, Gradients]:
        """Return the gradients at `weights`, for batches of (clients, batch, ...)."""
        batch_shape = x.shape[1:]
        if batch_shape not in self._probes_by_batch_shape:
            self._probes_by_batch_shape[batch_shape] = self._new_probes(weights, x[0], y[0])
        probes = self._probes_by_batch_shape[batch_shape]

        of_one_client = torch.func.grad(self._loss, argnums=(0, 1), has_aux=True)
        of_each_client = torch.func.vmap(of_one_client, in_dims=(None, None, 0, 0))
        (dense_parts, deltas), inputs = of_each_client(weights, probes, x, y)

        gradients = {}
        for name, dense in dense_parts.items():
            calls = [call for call in inputs if call.weight_name == name and call in probes]
            factors = [(_by_example(deltas[call]), _by_example(inputs[call])) for call in calls]
            is_all_factors = factors and _is_repeated_zero(dense)
            gradients[name] = Gradients(None if is_all_factors else dense, factors)
        return gradients

    def _loss(
        self, weights: Weights, probes: dict[_Call, Tensor], x: Tensor, y: Tensor
    ) -> tuple[Tensor, dict[_Call, Tensor]]:
        """Return one client's loss, and the input a of each call of a linear layer."""
        with _LinearCalls(weights, probes) as calls:
            outputs = torch.func.functional_call(self._model, weights, (x,))
        return self._criterion(outputs, y), calls.inputs

    def _new_probes(self, weights: Weights, x: Tensor, y: Tensor) -> dict[_Call, Tensor]:
        """Run the model on one batch to find its linear calls, and return a probe for each.

        A call gets none if its input is overwritten afterwards, as by `a += layer(a)`.
        """
        with _LinearCalls(weights, probes={}) as calls:
            outputs = torch.func.functional_call(self._model, weights, (x.clone(),))
        self._criterion(outputs, y.clone())
        return {
            call: inputs.new_zeros(()).expand(call.output_shape)
            for call, inputs in calls.inputs.items()
            if inputs._version == calls.input_versions[call]
        }


class _LinearCalls(TorchFunctionMode):
    """While it is entered, it sees each call of `linear` whose W is one of `weights`.

    It notes the call's input a. If the call has a probe, it adds that, and hides W from autograd.
    """

    def __init__(self, weights: Weights, probes: Mapping[_Call, Tensor]) -> None:
        super().__init__()
        self._name_of = {id(weight): name for name, weight in weights.items()}
        self._probes = probes
        self.inputs: dict[_Call, Tensor] = {}
        self.input_versions: dict[_Call, int] = {}  # torch's count of a tensor's changes in place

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
        self.input_versions[call] = inputs._version
        if call not in self._probes:
            return function(*args, **kwargs)
        return function(inputs, weight.detach(), *bias, **kwargs) + self._probes[call]


def _by_example(values: Tensor) -> Tensor:
    """Return (clients, ..., n) as (clients, examples, n). Each step of a sequence counts as one."""
    return values.reshape(len(values), -1, values.shape[-1])


def _is_repeated_zero(gradients: Tensor) -> bool:
    """Return whether all clients share one array of zeros, as `vmap` gives for a hidden weight."""
    is_repeated = len(gradients) == 1 or gradients.stride(0) == 0
    return is_repeated and not gradients[0].any()
