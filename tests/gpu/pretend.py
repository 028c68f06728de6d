"""A pretend GPU, whose tensors hold the CPU's. Like a real one it refuses mixed devices and NumPy, and it counts.

Importing this registers a device with torch for good, so it is for a process of its own.
"""

import weakref
from collections import Counter

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from fcdm_diffusers.physics import compiled, tv
from fcdm_diffusers.physics.fused import cone, gridding, rebinning, variation, warp
from fcdm_diffusers.physics.projectors import cone_kernels, fan_rebinning, gridding_cpu, rectifying
from fcdm_diffusers.physics.volume.descent import Descent

_setup_privateuseone_for_python_backend("pretend")
torch.pretend.get_rng_state, torch.accelerator.empty_cache = torch.get_rng_state, lambda: None
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.autograd.set_multithreading_enabled(False)
DEVICE, CPU, aten = torch.device("pretend:0"), torch.device("cpu"), torch.ops.aten
_COPIES = {aten.copy_.default, aten._to_copy.default}
_WAITS = {aten._local_scalar_dense.default, aten.equal.default, aten.nonzero.default}
_INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default}
counts = Counter()
"""Of "launches"; of "waits", for a value or a copy from or to the host; and the "bytes" in use and their "peak"."""
_known = set()


def _forget(address, size):
    _known.discard(address)
    counts["bytes"] -= size


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, **layout, device=DEVICE)
        tensor.held, storage = held, held.untyped_storage()
        if (address := storage.data_ptr()) not in _known:
            _known.add(address)
            counts["bytes"] += storage.nbytes()
            counts["peak"] = max(counts["peak"], counts["bytes"])
            weakref.finalize(storage, _forget, address, storage.nbytes())
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def untyped_storage(self):
        return self.held.untyped_storage()

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def held(value):
    return value.held if isinstance(value, OnDevice) else value


def _run(function, args, kwargs):
    tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
    ours, target = {id(one.held): one for one in tensors if isinstance(one, OnDevice)}, kwargs.get("device")
    if not ours and (target is None or target.type != DEVICE.type):
        return function(*args, **kwargs)
    hosts = [one for one in tensors if not isinstance(one, OnDevice) and one.ndim]
    if function in _INDEXING and isinstance(args[0], OnDevice):
        hosts = [one for one in hosts if one.is_floating_point()]
    if hosts and function not in _COPIES and (ours or "new_" not in function.__name__):
        raise RuntimeError(f"{function} got tensors of the pretend GPU and of the CPU")
    if function is aten._conj.default:
        function = aten.conj_physical.default
    result = function(*tree_map(held, args), **tree_map(held, kwargs | ({"device": CPU} if target else {})))
    leaves = target == CPU or (function is aten.copy_.default and not isinstance(args[0], OnDevice))
    counts["waits"] += function in _WAITS or leaves or bool(hosts)
    counts["launches"] += not (function.is_view or "empty" in function.__name__)
    if leaves:
        return result
    if torch.Tag.inplace_view in function.tags:  # The wrapper's shape must follow.
        with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta):
            return function(*args, **kwargs)

    def placed(one):
        if not isinstance(one, torch.Tensor):
            return one
        return ours[id(one)] if id(one) in ours and function._schema.is_mutable else OnDevice(one)

    return tree_map(placed, result)


# `torch.tensor` and an index that is a list come this way, past all subclasses and modes.
@torch.library.impl("aten::empty_strided", "privateuseone")
def _empty_strided(size, stride, dtype=None, **_):
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "privateuseone")
def _copy_from(source, target, non_blocking=False):
    counts["waits"] += 1
    held(target).copy_(held(source))
    return target


def _as_kernel(loop, launches):
    def run(*arguments):
        counts["launches"] += launches
        with _disable_current_modes():
            result = loop(*map(held, arguments))
        return result if result is None else OnDevice(result)

    return run


def _interpolate(cells, table, lines, points, back):
    for grid, values in zip(cells.numpy(), points.numpy(), strict=True):
        loop = gridding_cpu.spread if back else gridding_cpu.sample
        loop(grid, table.numpy(), lines.numpy(), np.arange(len(lines)), values)


def _update_slab(descent, dual, limits, disc, least, radius, unit):
    Descent(disc, least, 0.0, radius)._update(descent, dual, limits[:, None] / 255)


# Triton's interpreter is too slow for a whole scan, so the CPU's loops stand in for the kernels.
compiled.runs_fused = lambda tensor: isinstance(tensor, OnDevice) and tensor.dtype == torch.float32
cone.project, cone.backproject = _as_kernel(cone_kernels.project, 4), _as_kernel(cone_kernels.backproject, 5)
warp.warp, gridding.interpolate = _as_kernel(rectifying._run, 2), _as_kernel(_interpolate, 1)
variation.step_slices, variation.update_slab = _as_kernel(tv._compiled_step, 2), _as_kernel(_update_slab, 3)
rebinning.rebin = _as_kernel(fan_rebinning.run_compiled, 1)
