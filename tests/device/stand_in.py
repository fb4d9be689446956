"""A torch device that stands in for a GPU. Importing this registers it, for good.

Its tensors hold a CPU tensor each and compute with it, but keep CUDA's rules: they do not mix with
tensors on the host, NumPy cannot see them, and they take only their own device's generators. It
counts its calls, and the bytes that cross to the host.
"""

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"

aten = torch.ops.aten
HOST = torch.device("cpu")
# CUDA takes indices from the host, and copies in either direction.
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
COPYING = (aten.copy_, aten._to_copy)
# By address, since torch hands an operation its generator in a new Python object.
GENERATOR_DEVICES = {}


class DeviceModule:
    """What torch expects of a module such as torch.cuda. The global random state is the host's."""

    bytes_to_host = 0
    calls = 0  # of operations that are more than a view

    def is_available(self):
        return True

    def is_initialized(self):
        return True

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def synchronize(self, device=None):
        pass

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def manual_seed_all(self, seed):
        pass

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


module = DeviceModule()
_setup_privateuseone_for_python_backend(NAME, module)
torch.autograd.set_multithreading_enabled(False)  # a backend in Python has no thread of its own
DEVICE = torch.device(NAME, 0)


class DeviceGenerator(torch.Generator):
    """A host generator that remembers which device it was made for."""

    def __new__(cls, device=HOST):
        return super().__new__(cls)

    def __init__(self, device=HOST):
        GENERATOR_DEVICES[self._cdata] = DEVICE if torch.device(device).type == NAME else HOST

    @property
    def device(self):
        return GENERATOR_DEVICES[self._cdata]

    def manual_seed(self, seed):
        """A GPU draws other numbers than the host from the same seed."""
        super().manual_seed(seed ^ 0x5EED if self.device == DEVICE else seed)
        return self


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        tensor.on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return compute(op, *args, **(kwargs or {}))

    def __repr__(self):
        return f"DeviceTensor({self.on_host})"

    def __reduce_ex__(self, protocol):
        """Be saved, copied and loaded as CUDA's tensors are: through the host, and back."""
        is_parameter = isinstance(self, torch.nn.Parameter)
        return _restored, (self.detach().cpu(), self.requires_grad, is_parameter)

    def __deepcopy__(self, memo):
        is_parameter = isinstance(self, torch.nn.Parameter)
        return _restored(self.on_host, self.requires_grad, is_parameter)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert a tensor on {DEVICE} to NumPy; call cpu() first")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()


def _restored(values, requires_grad, is_parameter):
    tensor = DeviceTensor(values.clone())
    if is_parameter:
        return torch.nn.Parameter(tensor, requires_grad)
    return tensor.requires_grad_(requires_grad)


def compute(op, *args, **kwargs):
    """Do one of torch's operations for the device."""
    arguments = _flat([*args, *kwargs.values()])
    _check_devices(op, args, arguments)
    stays = torch.device(kwargs.get("device") or DEVICE).type == NAME
    _count_traffic(op, args, stays)
    module.calls += not op.is_view

    result = op(*_on_host(args), **{name: _on_host(value) for name, value in kwargs.items()})
    if not stays:
        return result
    written = {}
    if op._schema.is_mutable:
        written = {id(_on_host(item)): item for item in arguments}
    return _output(result, written)


def _flat(arguments):
    flat = []
    for argument in arguments:
        flat += argument if isinstance(argument, list | tuple) else [argument]
    return flat


def _on_host(argument):
    if isinstance(argument, DeviceTensor):
        return argument.on_host
    if isinstance(argument, list | tuple):
        return [_on_host(item) for item in argument]
    return HOST if isinstance(argument, torch.device) else argument


def _output(values, written):
    """Return a new tensor, or the argument that was written to, in the shape that it now has."""
    if isinstance(values, list | tuple):
        return type(values)(_output(item, written) for item in values)
    if not isinstance(values, torch.Tensor):
        return values
    tensor = written.get(id(values))
    if tensor is None:
        return DeviceTensor(values)
    if tensor.shape != values.shape or tensor.stride() != values.stride():
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            tensor.data = DeviceTensor(values)
    return tensor


def _check_devices(op, args, arguments):
    if op.overloadpacket in COPYING:
        return
    if op.overloadpacket in INDEXING:
        arguments = [args[0], *args[2:]]
    for argument in arguments:
        if (
            isinstance(argument, torch._C.Generator)
            and GENERATOR_DEVICES.get(argument._cdata) != DEVICE
        ):
            raise RuntimeError(f"{op}: expected a generator on {DEVICE}, but found one on cpu")
        # A scalar on the host may be read, as a number is.
        if isinstance(argument, torch.Tensor) and not isinstance(argument, DeviceTensor):
            is_written = op._schema.is_mutable and argument is args[0]
            if argument.ndim or is_written:
                raise RuntimeError(f"{op}: found tensors on two devices, {DEVICE} and cpu")


def _count_traffic(op, args, stays):
    into_host_tensor = op is aten.copy_.default and not isinstance(args[0], DeviceTensor)
    as_host_tensor = op is aten._to_copy.default and not stays
    as_number = op is aten._local_scalar_dense.default
    if into_host_tensor or as_host_tensor or as_number:
        module.bytes_to_host += args[0].nbytes


def _kernel(op):
    return lambda *args, **kwargs: compute(op, *args, **kwargs)


def _copy_from(source, target, non_blocking=False):
    return compute(aten.copy_.default, target, source)


def _linear_under_autocast(x, weight, bias=None):
    dtype = torch.get_autocast_dtype(NAME)
    with torch.autocast(NAME, enabled=False):
        bias = None if bias is None else bias.to(dtype)
        return torch.nn.functional.linear(x.to(dtype), weight.to(dtype), bias)


# Operations that have no tensor of the device to dispatch on.
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _op in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.start_step,
    aten.eye.m,
):
    _library.impl(_op, _kernel(_op), "PrivateUse1")
# Autocast lowers the precision of linear layers, and leaves all else alone.
_library.impl("linear", _linear_under_autocast, "AutocastPrivateUse1")
_fallbacks = torch.library.Library("_", "IMPL")
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")

torch.Generator = DeviceGenerator
torch.serialization.add_safe_globals([_restored])
