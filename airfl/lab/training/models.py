"""Built-in models. Each takes the shape of one input and the number of classes."""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from airfl.lab.settings.importing import resolve
from airfl.lab.settings.tables import plain

Shape = tuple[int, ...]


def linear(shape: Shape, classes: int) -> nn.Module:
    """Logistic or linear regression: 7,850 parameters on 28 × 28 images."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes))


def mlp(shape: Shape, classes: int) -> nn.Module:
    """One hidden layer of 128 units: 101,770 parameters on 28 × 28 images."""
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 128), nn.ReLU(), nn.Linear(128, classes)
    )


def cnn(shape: Shape, classes: int) -> nn.Module:
    """Two convolutions and a hidden layer: 104,506 parameters on 28 × 28 images."""
    channels, height, width = _image("cnn", shape)
    model = nn.Sequential(
        nn.Conv2d(channels, 16, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(16, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * math.ceil(height / 4) * math.ceil(width / 4), 128),
        nn.ReLU(),
        nn.Linear(128, classes),
    )
    # A third faster on a CPU.
    return model.to(memory_format=torch.channels_last)


def resnet18(shape: Shape, classes: int) -> nn.Module:
    """torchvision's ResNet-18, with BatchNorm, its first layer fitted to the input's channels."""
    from torchvision import models

    channels = _image("resnet18", shape)[0]
    model: nn.Module = models.resnet18(num_classes=classes)
    if channels != 3:
        model.conv1 = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
    return model


def resnet18_cifar(shape: Shape, classes: int) -> nn.Module:
    """ResNet-18 for small images: 11,173,962 parameters on CIFAR-10.

    Its first layer is 3 × 3, with no stride and no pooling after it. GroupNorm, in two groups,
    takes the place of BatchNorm, whose statistics differ from client to client.
    """
    from torchvision import models

    channels = _image("resnet18-cifar", shape)[0]
    model: nn.Module = models.resnet18(num_classes=classes, norm_layer=partial(nn.GroupNorm, 2))
    stem = nn.Conv2d(channels, 64, 3, padding=1, bias=False)
    nn.init.kaiming_normal_(stem.weight, mode="fan_out", nonlinearity="relu")  # as the others are
    model.conv1 = stem
    model.maxpool = nn.Identity()
    return model


MODELS: dict[str, Callable[[Shape, int], nn.Module]] = {
    "mlp": mlp,
    "linear": linear,
    "cnn": cnn,
    "resnet18": resnet18,
    "resnet18-cifar": resnet18_cifar,
}


# The usual names of a model's parameters, by what they ask for.
_CLASSES = (
    "classes num_classes n_classes nb_classes num_labels num_outputs n_outputs "
    "output_dim out_dim output_size out_features"
)
_FEATURES = "input_dim in_dim in_features num_features n_features n_inputs"
_SHAPE = "shape input_shape in_shape"
_CHANNELS = "in_channels in_chans input_channels"


def build_model(model: Any, shape: Shape, classes: int) -> nn.Module:
    """Build a built-in model or the user's. A module that is already built is copied."""
    factory = resolve("model", model, MODELS)
    name = plain(model)
    if isinstance(factory, nn.Module):
        return factory
    if name in MODELS:
        return MODELS[name](shape, classes)
    try:
        built = _call(factory, shape, classes)
    except Exception as error:
        raise ValueError(
            f"model {name!r} must be a function of (shape, classes), of names such as num_classes, "
            f"or of nothing, that builds a model; calling it gave {type(error).__name__}: {error}"
        ) from error
    if not isinstance(built, nn.Module):
        raise TypeError(
            f"model {name!r} must return a torch.nn.Module (got {type(built).__name__})"
        )
    return built


def _call(factory: Callable[..., Any], shape: Shape, classes: int) -> Any:
    """Pass what a parameter's name asks for. Others, such as a hidden size, keep their defaults."""
    known: dict[str, Any] = {
        **dict.fromkeys(_CLASSES.split(), classes),
        **dict.fromkeys(_FEATURES.split(), math.prod(shape)),
        **dict.fromkeys(_SHAPE.split(), shape),
        **dict.fromkeys(_CHANNELS.split(), shape[0]),
    }
    parameters = inspect.signature(factory).parameters
    required = [
        name
        for name, p in parameters.items()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    if "input_size" in required:  # with a default, it is as likely the side of an image
        known["input_size"] = math.prod(shape)
    if not known.keys() >= set(required):
        return factory(shape, classes)
    arguments = {name: known[name] for name in parameters if name in known}
    if str(getattr(factory, "__module__", "")).startswith("torchvision.models"):
        arguments["num_classes"] = classes
    return factory(**arguments)


def _image(model: str, shape: Shape) -> Shape:
    if len(shape) != 3:
        raise ValueError(f"model {model!r} needs images; try 'mlp' (got inputs of shape {shape})")
    return shape


def live_arrays(model: nn.Module) -> dict[str, Tensor]:
    """Return the model's `state_dict` with the parameters themselves, which show if they train."""
    try:
        return model.state_dict(keep_vars=True)
    except TypeError:  # a `state_dict` of the user's own may take no arguments
        parameters = dict(model.named_parameters(remove_duplicate=False))
        return {key: parameters.get(key, array) for key, array in model.state_dict().items()}


def first_keys(arrays: Mapping[str, Tensor]) -> dict[str, str]:
    """Map each trainable key to the first key of its weight, which several layers may share."""
    by_identity: dict[int, str] = {}
    first_key_of = {}
    for key, array in arrays.items():
        if array.requires_grad:
            first_key_of[key] = by_identity.setdefault(id(array), key)
    return first_key_of


def frozen_statistics(model: nn.Module) -> list[nn.Module]:
    """Return the layers with running statistics in any part of `model` whose weights are frozen."""
    layers = []
    for part in model.modules():
        weights = list(part.parameters())
        if weights and not any(weight.requires_grad for weight in weights):
            layers += [m for m in part.modules() if getattr(m, "track_running_stats", False)]
    return list(dict.fromkeys(layers))


@torch.no_grad()
def scale_outputs(model: nn.Module, gain: float, x: Tensor) -> None:
    """Make `model` multiply its outputs by `gain`, and leave its state dict as it is.

    The factor goes into the layer that gives the outputs for the batch `x`, so that a client sees
    it also where it calls the model's parts one by one.
    """
    calls: list[tuple[nn.Module, Any]] = []  # in the order in which they return

    def note(layer: nn.Module, inputs: Any, outputs: Any) -> None:
        calls.append((layer, outputs.clone() if isinstance(outputs, Tensor) else None))

    hooks = [layer.register_forward_hook(note) for layer in model.modules()]
    final = model(x).flatten()
    for hook in hooks:
        hook.remove()
    times_called = Counter(layer for layer, _ in calls)
    head = model
    for layer, outputs in reversed(calls):
        if outputs is None or times_called[layer] > 1 or not torch.equal(outputs.flatten(), final):
            break
        head = layer
        if not list(layer.children()):
            break
    head.register_forward_hook(partial(_times, gain))


def _times(gain: float, layer: nn.Module, inputs: Any, outputs: Tensor) -> Tensor:
    return gain * outputs
