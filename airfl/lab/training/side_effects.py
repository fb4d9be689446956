"""Whether a call of the user's model or loss leaves anything changed."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from airfl.lab.seeding import generator_states
from airfl.lab.training import state


def changes_state(call: Callable[[], object], parts: state.Parts, device: torch.device) -> bool:
    """Return whether `call` draws from a global generator, or changes the attributes of a part.

    The parts hold copies of their attributes meanwhile, so that the call leaves no trace in them.
    """
    originals = {name: copy.copy(own) for name, own in _attributes_by_name(parts).items()}
    names_before = {name: _attribute_names(parts[name]) for name in originals}
    packed = state.pack(originals, parts)
    packed["tensors"] = [tensor.clone() for tensor in packed["tensors"]]
    try:
        state.set_attributes_by_name(parts, state.unpack(packed, parts, str(device)))
        before = _all_state(parts)
        call()
        return _all_state(parts) != before
    finally:
        for name, before_call in names_before.items():
            for added in _attribute_names(parts[name]) - before_call:
                object.__delattr__(parts[name], added)
        state.set_attributes_by_name(parts, originals)


def _attributes_by_name(parts: state.Parts) -> dict[str, Any]:
    """Return what a saved state holds of the parts, and what any layer holds but torch's own."""
    attributes = state.attributes_by_name(parts)
    for name, part in parts.items():
        if isinstance(part, nn.Module) and not type(part).__module__.startswith("torch."):
            attributes[name] = state.attributes_of(part)
    return attributes


def _attribute_names(part: object) -> set[str]:
    """Return the names of what an object holds itself, and not by its class."""
    attributes: Any = object.__getstate__(part)  # None, a dict, or (dict or None, dict of slots)
    groups = attributes if isinstance(attributes, tuple) else [attributes]
    return {name for group in groups for name in group or {}}


def _all_state(parts: state.Parts) -> list[bytes]:
    """Return the parts' attributes and the host's global generators, as bytes."""
    packed = state.pack((_attributes_by_name(parts), generator_states("cpu")), parts)
    return [tensor.numpy().tobytes() for tensor in (packed["pickle"], *packed["tensors"])]
