"""A trial on a few examples: can a model's clients share one pass, and in how much memory?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from airfl.lab.training import state
from airfl.lab.training.gradients import Criterion, GradientPass, Gradients, Weights
from airfl.lab.training.side_effects import changes_state

_SHAKE = 0.05  # the deviation of the noise on the trial's weights
_ROUNDING = 1e-4  # the most by which a gradient may differ from autograd's, over its norm


@dataclass(frozen=True)
class PassSize:
    """About how many numbers a joint pass holds at once."""

    per_client: int  # the dense parts of its gradients
    per_example: int  # its inputs, and all that the model computes from them


def try_joint_pass(
    model: nn.Module, criterion: Criterion, x: Tensor, y: Tensor, parts: state.Parts
) -> PassSize | None:
    """Return the size of a joint pass, or None if it would be wrong or slower for this model.

    `parts` are the objects that may keep a state, such as the model's layers and the loss.
    """
    has_convolutions = any(weight.ndim > 2 for weight in model.parameters())  # slower
    has_buffers = any(True for _ in model.buffers())  # which each client would change
    has_gradient_hooks = any(weight._backward_hooks for weight in model.parameters())
    if has_convolutions or has_buffers or has_gradient_hooks:
        return None

    weights = _shaken_weights(model)
    try:
        # A joint pass calls the model once, so its clients would share one draw or one count.
        if changes_state(lambda: criterion(model(x.clone()), y), parts, x.device):
            return None
        # `vmap` raises on torch's other draws, such as those on a GPU.
        gradients = GradientPass(model, criterion)(weights, x[None], y[None])
        if not _matches_autograd(gradients, weights, model, criterion, x, y):
            return None
        per_example = _entries_per_example(model, x)
    except Exception:
        return None
    dense_parts = [each.dense for each in gradients.values() if each.dense is not None]
    return PassSize(sum(dense.numel() for dense in dense_parts), per_example)


def _shaken_weights(model: nn.Module) -> Weights:
    """Return the weights plus noise, since a layer that starts at zero could hide a mistake."""
    generator = torch.Generator().manual_seed(0)
    weights = {}
    for name, weight in model.named_parameters():
        if weight.requires_grad:
            noise = torch.randn(weight.shape, generator=generator, device="cpu")
            weights[name] = weight.detach() + _SHAKE * noise.to(weight)
    return weights


def _matches_autograd(
    gradients: dict[str, Gradients],
    weights: Weights,
    model: nn.Module,
    criterion: Criterion,
    x: Tensor,
    y: Tensor,
) -> bool:
    """Return whether one client's joint `gradients` at `weights` are ordinary autograd's."""
    leaves = {name: weight.detach().requires_grad_() for name, weight in weights.items()}
    loss = criterion(torch.func.functional_call(model, leaves, (x,)), y)

    # A penalty that reads `model.parameters()` bypasses `weights`, and the joint pass misses it.
    parameters = [weight for weight in model.parameters() if weight.requires_grad]
    missed = torch.autograd.grad(loss, parameters, allow_unused=True, retain_graph=True)
    if any(gradient is not None for gradient in missed):
        return False

    # An unused weight, which a joint step would wrongly decay, raises here and so fails the trial.
    by_autograd = torch.autograd.grad(loss, list(leaves.values()))
    expected = torch.cat([gradient.flatten() for gradient in by_autograd])
    joint = torch.cat([gradients[name].of(slice(1)).flatten() for name in leaves])
    return bool((joint - expected).norm() <= _ROUNDING * expected.norm())


def _entries_per_example(model: nn.Module, x: Tensor) -> int:
    """Count for `x`, and for twice as many. Subtracting cancels what does not grow with them."""
    entries = []
    for batch in (x.clone(), torch.cat([x, x])):
        with torch.no_grad(), _ResultCounter() as results:
            model(batch)
        entries.append(batch.numel() + results.entries)
    return (entries[1] - entries[0]) // len(x)


class _ResultCounter(TorchFunctionMode):
    """While it is entered, it counts the entries of each tensor that a torch function returns."""

    entries = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        for part in result if isinstance(result, tuple) else [result]:
            if isinstance(part, Tensor):
                self.entries += part.numel()
        return result
