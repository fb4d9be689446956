"""`compute`: functions of the clients' values that are a sum between two plain steps."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from airfl import _checks
from airfl.channel import Channel
from airfl.scaling import Scaling, Whiten
from airfl.scaling.base import SCALAR_BITS
from airfl.scaling.values import ClientValues
from airfl.schemes import Ideal, Scheme
from airfl.sums import inputs
from airfl.sums.radio import Radio
from airfl.sums.result import Result
from airfl.sums.transmission import Transmission

FUNCTIONS = ("mean", "weighted-sum", "geometric-mean", "product", "norm", "variance", "max", "min")

Step = Callable[[Tensor], Tensor]

_DEFAULT_P = 8.0
_ALIASES = {"sum": "weighted-sum", "euclidean-norm": "norm"}


def compute(
    x: Any,
    function: str | tuple[Step, Step],
    scheme: Scheme,
    channel: Channel,
    *,
    weights: Any = None,
    p: float | None = None,
    scaling: Scaling | None = None,
    seed: int | torch.Generator | None = None,
) -> Result:
    """Estimate a function over the clients, for each entry: after(Σ weights[k]·before(x[k])).

    Parameters
    ----------
    x, scheme, channel, scaling, seed
        As for `airfl.aggregate`. A scaling applies to what is summed.
    function : str, or a pair of functions (before, after)
        "mean", "weighted-sum", "geometric-mean" and "product" (x > 0), "norm" (Euclidean),
        "variance" (over K, by two sums), "max" (x ≥ 0) or "min" (x > 0).
    weights : (clients,), optional
        The means and the variance normalize them. "max" and "min" take none.
    p : float, optional
        For "max", (Σ x^p)^(1/p), which is up to K^(1/p) times too large; for "min",
        (Σ x^−p)^(−1/p), as much too small. 8 by default. A larger p needs a more precise sum.

    Examples
    --------
    >>> import airfl, torch
    >>> x = torch.tensor([[1.0, 2.0], [4.0, 8.0]])
    >>> airfl.compute(x, "geometric-mean", airfl.Ideal(), airfl.Channel(10)).value
    tensor([2., 4.])
    """
    radio = Radio.checked(scheme, channel, scaling)
    values, layout = inputs.read_values(x)
    name = None
    if not (
        isinstance(function, tuple | list) and len(function) == 2 and all(map(callable, function))
    ):
        if not isinstance(function, str):
            raise TypeError(
                f"function must be a name or a pair, (before, after) (got {function!r})"
            )
        name = _checks.choice("function", function, (*FUNCTIONS, *_ALIASES))
        name = _ALIASES.get(name, name)
    if (p if name not in ("max", "min") else weights) is not None:
        raise ValueError(
            f"{'weights' if name in ('max', 'min') else 'p'} has no effect on {name or 'a pair'}"
        )
    weights = inputs.read_weights(weights, values.clients)
    if not weights.any():
        raise ValueError("weights must not all be zero")
    air = _Sums(Transmission(radio, values, weights, inputs.read_seed(seed)), radio)
    rows = torch.stack([values.row(k) for k in air.transmission.senders]).double()
    if not values.size:
        value = rows[0]
    elif name is None:
        value = _of_pair(rows.view(-1, *layout.shape), function, air)
    else:
        value = _of_name(
            name, rows, _DEFAULT_P if p is None else _checks.number("p", p, 1, 1000), air
        )
    return layout.of(air.transmission.result(value))


class _Sums:
    def __init__(self, transmission: Transmission, radio: Radio) -> None:
        self.transmission, self.weight = transmission, float(transmission.weights.sum())
        self._counts = not isinstance(radio.scheme, Ideal)
        self._centres = isinstance(radio.scaling, Whiten) and self._counts

    def shared(self, number: Tensor) -> float:
        """Return a number that the clients agree on by sending one each."""
        self.transmission.ledger.side_bits += self._counts * SCALAR_BITS
        return float(number)

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the weighted sum. A common offset would only spend power, and is taken out."""
        offset = self.shared(rows.mean()) if self._centres else 0.0
        return self.transmission.sum(ClientValues.of(rows - offset)) + offset * self.weight

    def within(self, rows: Tensor, lowest: float, highest: float = math.inf) -> Tensor:
        """Return the sum, kept within the next step's domain."""
        return self(rows).clamp_(lowest, highest)


def _of_name(name: str, x: Tensor, p: float, air: _Sums) -> Tensor:
    if name in ("geometric-mean", "product", "min", "max"):
        outside = x < 0 if name == "max" else x <= 0
        if outside.any():
            row, entry = torch.nonzero(outside)[0].tolist()
            raise ValueError(
                f"{name} needs x {'≥' if name == 'max' else '>'} 0 (got {float(x[row, entry]):g} "
                f"in x[{air.transmission.senders[row]}], entry {entry})"
            )
    if name in ("mean", "weighted-sum"):
        return air(x) / (air.weight if name == "mean" else 1)
    if name in ("geometric-mean", "product"):
        return (air(x.log()) / (1 if name == "product" else air.weight)).exp()
    if name == "norm":
        return air.within(x.square(), 0).sqrt()
    if name == "variance":  # about a shared centre, so that a large mean does not swamp it
        x = x - air.shared(x.mean())
        mean = air(x) / air.weight
        return (air(x.square()) / air.weight - mean.square()).clamp_(min=0)
    # Dividing by the extreme value keeps every power from 0 to 1.
    least, greatest = air.shared(x.min()), air.shared(x.max())
    power, unit, far = (p, greatest or 1, least) if name == "max" else (-p, least, greatest)
    total = air.within(
        (x / unit) ** power, max(len(x) * (far / unit) ** power, 1e-300 * (power < 0)), len(x)
    )
    return unit * total ** (1 / power)


def _of_pair(x: Tensor, pair: Any, air: _Sums) -> Tensor:
    before, after = pair
    terms = torch.stack([torch.as_tensor(before(row), device=x.device) for row in x]).double()
    if not terms.isfinite().all():
        client = air.transmission.senders[int(torch.nonzero(~terms.isfinite())[0, 0])]
        raise ValueError(
            f"x[{client}] lies outside the domain of `before`, which is not finite there"
        )
    value = torch.as_tensor(after(air(terms.flatten(1)).view(terms.shape[1:])), device=x.device)
    if value.shape != x.shape[1:]:
        raise ValueError(
            f"`after` must return the shape {tuple(x.shape[1:])} (got {tuple(value.shape)})"
        )
    if not value.isfinite().all():
        raise ValueError("the noisy sum lies outside the domain of `after`: clamp it there first")
    return value.flatten()
