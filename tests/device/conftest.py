import os

import pytest
import torch


@pytest.fixture(scope="session")
def device():
    """The device that AIRFL_TEST_DEVICE names. Asking for the stand-in registers it."""
    name = os.environ.get("AIRFL_TEST_DEVICE", "standin")
    if name == "standin":
        import stand_in  # noqa: F401
    return torch.empty(0, device=name).device


@pytest.fixture
def counter(device):
    """The stand-in's module, with its counts of `calls` and `bytes_to_host`."""
    if device.type != "standin":
        pytest.skip("only the stand-in counts what crosses to the host")
    return torch.standin
