"""A GPU simulated on the CPU, so that whole solves can run on one. It computes real values, and is as strict as a GPU.

It refuses to mix its tensors with the host's or to hand them to numpy, and rounds products to TF32 where torch would.
As "cuda" it refuses what has no deterministic kernel if torch is asked for one, and as "mps" float64, sparse products
and its open faults. It counts launches, uploads and the calls that would wait for the device. It also keeps apart the
processor time that is spent on its tensors and on the host, and the memory that its tensors take.
"""

import time
import weakref
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

_WAITING = {
    *("item", "tolist", "cpu", "__bool__", "__float__", "__int__", "__index__"),
    *("nonzero", "unique", "_unique2", "bincount", "masked_select"),
    *("unique_consecutive", "argwhere", "equal", "allclose"),
    # These read an error code back.
    *("linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_solve", "linalg_inv", "linalg_pinv", "linalg_cholesky"),
}
_ALLOCATING = {"empty", "empty_like", "new_empty"}
_FROM_DATA = {"tensor", "as_tensor", "new_tensor"}
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "addmm", "addmm_"}
_ACROSS_DEVICES = {"copy_", "__setitem__"}
_INDEXING = {"__getitem__", "__setitem__"}


class SimulatedGPU(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(torch.device(kind).type, 0)  # a real tensor names the index too
        self.waits, self.largest = Counter(), 0
        # A launch is a call that computes on the device. Some, such as a sort, are several kernels on a real one.
        self.launches = self.uploads = 0
        self.device_seconds = self.host_seconds = 0.0
        self.peak_bytes = self._bytes = 0
        self._own = {}
        self._left_at = time.process_time()

    @property
    def host_share(self):
        """The share of the time so far that a real GPU would leave to the host. The simulation's own is left out."""
        host = self.host_seconds + time.process_time() - self._left_at
        return host / (host + self.device_seconds)

    @property
    def synchronisations(self):
        """How often the host would wait. A copy from its pageable memory waits too."""
        return self.waits.total() + self.uploads

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.host_seconds += time.process_time() - self._left_at
        try:
            return self._simulate(func, args, kwargs)
        finally:
            self._left_at = time.process_time()

    def _simulate(self, func, args, kwargs):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            return self._attribute(func, args[0])
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        on_device = any(map(self._holds, tensors))
        if name in ("to", "cpu"):
            return self._move(args[0], *args[1:], **kwargs | ({"device": "cpu"} if name == "cpu" else {}))
        if on_device:
            self._check(name, args, kwargs, tensors)
        if kwargs.get("device") is not None:
            on_device, kwargs["device"] = torch.device(kwargs["device"]).type != "cpu", "cpu"
        if name == "__setitem__":
            self.waits[name] += not self._holds(args[0]) and self._holds(args[2])
        if on_device and name in _PRODUCTS and _allows_tf32():
            first = int(name.startswith("addmm"))
            args = (*args[:first], *map(_tf32, args[first:]))
        start = time.process_time()
        result = func(*args, **kwargs)
        seconds = time.process_time() - start
        self.device_seconds += seconds * on_device
        self.host_seconds += seconds * (not on_device)
        if on_device:
            self._count(name, args, tensors, result)
        return tree_map(self._adopt, result) if on_device and name != "copy_" else result

    def _count(self, name, args, tensors, result):
        outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        is_new = any(not self._holds(output) and not _is_view(output, tensors) for output in outputs)
        is_copied = name in _FROM_DATA and is_new
        self.launches += (is_new and not is_copied and name not in _ALLOCATING) or _writes(name)
        reads_host = name in _INDEXING | _ACROSS_DEVICES and self._holds(args[0])
        self.uploads += is_copied + reads_host * sum(tensor.ndim > 0 and not self._holds(tensor) for tensor in tensors)

    def _holds(self, tensor):
        return id(tensor) in self._own

    def _adopt(self, value):
        if isinstance(value, torch.Tensor) and not self._holds(value):
            if self.device.type == "mps" and (value.dtype == torch.float64 or value.layout != torch.strided):
                raise TypeError(f"MPS has no {value.dtype} in layout {value.layout}.")
            key = id(value)
            entries = value.numel() if value.layout == torch.strided else 0
            size = entries * value.element_size() if value._base is None else 0
            self._own[key] = weakref.ref(value, lambda _: self._release(key, size))
            self._bytes += size
            self.peak_bytes = max(self.peak_bytes, self._bytes)
            self.largest = max(self.largest, entries)
        return value

    def _release(self, key, size):
        self._own.pop(key, None)
        self._bytes -= size

    def _attribute(self, getter, tensor):
        name = getter.__self__.__name__
        if not self._holds(tensor):
            return getter(tensor)
        if name in ("device", "is_cpu", "is_cuda", "is_mps"):
            return self.device if name == "device" else name == f"is_{self.device.type}"
        return self._adopt(getter(tensor))

    def _move(self, tensor, *args, device=None, dtype=None):
        for value in args:
            if isinstance(value, torch.Tensor):
                device, dtype = self.device if self._holds(value) else "cpu", value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            else:
                device = value
        was = self._holds(tensor)
        wanted = was if device is None else torch.device(device).type != "cpu"
        if was and self.device.type == "mps" and dtype == torch.float64:
            raise TypeError("MPS cannot convert to float64, even on the way to the host.")
        moved = tensor.to(dtype or tensor.dtype, copy=was != wanted)
        self.waits["cpu"] += was and not wanted
        self.uploads += wanted and not was
        self.launches += was and wanted and moved is not tensor
        return self._adopt(moved) if wanted else moved

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("A tensor on the device cannot become a numpy array.")
        if name in _INDEXING:
            indices = [leaf for leaf in tree_leaves(args[1]) if isinstance(leaf, torch.Tensor)]
            if not self._holds(args[0]) and any(map(self._holds, indices)):
                raise RuntimeError("A tensor on the host is indexed by one on the device.")
            self.waits[name] += any(index.dtype == torch.bool for index in indices)
            if (
                name == "__setitem__"
                and indices
                and getattr(args[2], "ndim", 0)
                and self._holds(args[0]) != self._holds(args[2])
            ):
                raise RuntimeError("An indexed assignment crosses devices.")
        elif name not in _ACROSS_DEVICES:
            writes_to_host = _writes(name) and not self._holds(args[0])
            if writes_to_host or any(tensor.ndim and not self._holds(tensor) for tensor in tensors):
                raise RuntimeError(f"{name} got tensors on the device and on the host.")
        if self.device.type == "mps":
            _refuse_faults_of_mps(name, args)
        elif torch.are_deterministic_algorithms_enabled():
            _refuse_nondeterministic(name, args, kwargs)
        self.waits[name] += name in _WAITING


@contextmanager
def simulated_machine(kind="cuda"):
    """Let torch find one GPU with 8 GB, and yield its simulation."""
    with (
        mock.patch("torch.cuda.device_count", return_value=int(kind == "cuda")),
        mock.patch("torch.cuda.mem_get_info", return_value=(2**33, 2**33)),
        mock.patch("torch.backends.mps.is_available", return_value=kind == "mps"),
        mock.patch("torch.mps.recommended_max_memory", return_value=2**33, create=True),
        mock.patch.dict("os.environ", PYTORCH_ENABLE_MPS_FALLBACK="1"),  # for the tests on the oldest torch
        SimulatedGPU(kind) as gpu,
    ):
        yield gpu


def _writes(name):
    in_place = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ior__", "__iand__")
    return (name.endswith("_") and not name.endswith("__")) or name in in_place


def _is_view(output, inputs):
    return output._base is not None and any(output._base is x or output._base is x._base for x in inputs)


def _refuse_nondeterministic(name, args, kwargs):
    """Follow the list in the documentation of `torch.use_deterministic_algorithms`."""
    if (
        (name in ("median", "nanmedian") and (len(args) > 1 or "dim" in kwargs))
        or (name in ("cumsum", "cumsum_") and args[0].is_floating_point())
        or (name == "bincount" and (len(args) > 1 or kwargs.get("weights") is not None))
        or name in ("histc", "put_")
    ):
        raise RuntimeError(f"{name} does not have a deterministic implementation on CUDA.")


def _refuse_faults_of_mps(name, args):
    if name == "bmm" and args[0].shape[-1] >= 32_767:
        raise RuntimeError("MPS would give wrong sums.")
    if name == "linalg_qr":
        raise RuntimeError("MPS would allocate rows x rows.")
    if name.startswith("scatter_reduce") and args[0].dtype == torch.int64:
        raise RuntimeError("MPS needs macOS 15 for this.")


def _allows_tf32():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if hasattr(torch.backends, "fp32_precision") else matmul.allow_tf32


def _tf32(matrix):
    """Keep ten bits of the mantissa."""
    if matrix.dtype != torch.float32 or matrix.layout != torch.strided:
        return matrix
    return (matrix.contiguous().view(torch.int32) & -(2**13)).view(torch.float32)
