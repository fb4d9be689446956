"""Built-in models. Each takes the shape of one input and the number of classes."""

import inspect
import math
from collections.abc import Callable

import torch
from torch import nn

from airfl.lab.settings.importing import locate

Shape = tuple[int, ...]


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


MODELS: dict[str, Callable[[Shape, int], nn.Module]] = {
    "mlp": mlp,
    "cnn": cnn,
    "resnet18": resnet18,
}


def build_model(name: str, shape: Shape, classes: int) -> nn.Module:
    """Build a built-in model, or call the user's function with (shape, classes) or with nothing."""
    if name in MODELS:
        return MODELS[name](shape, classes)
    function = locate("model", name)
    try:
        parameters = list(inspect.signature(function).parameters.values())
        # Defaults of a user's own, such as a hidden size, must not be overridden by position.
        wanted = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
        model = function(shape, classes) if wanted else function()
    except Exception as error:
        raise ValueError(
            f"model {name!r} must be a function of (shape, classes), or of nothing, that builds "
            f"a model; calling it gave {type(error).__name__}: {error}"
        ) from error
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model {name!r} must return a torch.nn.Module (got {type(model).__name__})"
        )
    return model


def _image(model: str, shape: Shape) -> Shape:
    if len(shape) != 3:
        raise ValueError(f"model {model!r} needs images; try 'mlp' (got inputs of shape {shape})")
    return shape
