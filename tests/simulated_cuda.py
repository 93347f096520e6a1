"""A CUDA device with real values: CPU tensors whose storage claims to lie on a GPU.

It raises where CUDA would: on a mix of devices, a generator of the other device, `.numpy()`, an
integer matmul, and a read-back or an upload while a graph is captured.
"""

import contextlib
import gc
from unittest import mock

import torch
import torch._dynamo  # an optimizer imports it, and it must see the real torch.cuda
from torch.overrides import TorchFunctionMode

GPU = torch.device("cuda", 0)
CpuGenerator = torch.Generator
READ_BACKS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "nonzero", "equal"}
MATMULS = {"matmul", "mm", "bmm", "mv", "dot", "einsum", "__matmul__"}
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "__deepcopy__"}


def tensors_in(tree):
    if isinstance(tree, torch.Tensor):
        return [tree]
    if isinstance(tree, tuple | list | dict):
        return [
            x for y in (tree.values() if isinstance(tree, dict) else tree) for x in tensors_in(y)
        ]
    return []


def storage_of(tensor):
    return (tensor.values() if tensor.layout != torch.strided else tensor).untyped_storage()


def on_gpu(tensor):
    return getattr(storage_of(tensor), "on_gpu", False)


def is_device(x):
    return isinstance(x, torch.device) or (isinstance(x, str) and x[:3] in ("cpu", "cud"))


class GpuGenerator(CpuGenerator):
    """Its state has another length than a CPU's, as a real one's has."""

    device = GPU

    def get_state(self):
        return torch.cat([super().get_state(), torch.zeros(16, dtype=torch.uint8)])

    def set_state(self, state):
        if len(state) != len(self.get_state()):
            raise RuntimeError("RNG state is wrong size")
        return super().set_state(state[:-16].clone())


class Graph:
    """Capturing runs nothing. A replay reruns the operations on the same tensors."""

    def __init__(self):
        self.steps = []
        self.before = {}
        self.replays = 0

    def note(self, tensors):
        for storage in map(storage_of, tensors):
            if id(storage) not in self.before:
                self.before[id(storage)] = storage, storage.clone()

    def replay(self):
        self.replays = self.replays + 1
        fresh = {}

        def current(x):
            if isinstance(x, tuple | list) and tensors_in(x):
                return type(x)(map(current, x))
            return fresh.get(id(x), x) if isinstance(x, torch.Tensor) else x

        for func, args, kwargs, result in self.steps:
            again = func(*current(args), **{k: current(x) for k, x in kwargs.items()})
            fresh.update(zip(map(id, tensors_in(result)), tensors_in(again), strict=True))


class SimulatedCuda(TorchFunctionMode):
    def __init__(self, largest):
        super().__init__()
        self.largest = largest
        self.capturing = None
        self.graphs = []
        self.operations = 0

    @contextlib.contextmanager
    def capture(self, graph):
        self.capturing = graph
        try:
            yield
        finally:
            self.capturing = None
            for storage, content in graph.before.values():
                storage.copy_(content) if storage.nbytes() == content.nbytes() else None
        self.graphs.append(graph)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = func.__name__
        if name == "__get__":
            return self.attribute(func, args[0])
        if func is torch.device or name == "_parse_to":
            return func(*args, **kwargs)
        tensors = tensors_in([args, kwargs])
        ours = [x for x in tensors if on_gpu(x)]
        named = [x for x in (*args[1:], kwargs.get("device")) if is_device(x)]
        if name == "cpu":
            named.append("cpu")
        if name == "to" and len(tensors) > 1:
            named = [GPU if on_gpu(tensors[1]) else "cpu"]
        target = torch.device(named[0]).type == "cuda" if named else bool(ours)
        if name in ("copy_", "__setitem__"):
            target = on_gpu(args[0])
        self.check(name, args, kwargs, tensors, ours, target, bool(named))
        if self.capturing:
            self.capturing.note(tensors)
        moves = name in ("to", "cpu") and on_gpu(args[0]) != target
        result = func(
            *(torch.device("cpu") if is_device(x) else x for x in args),
            **kwargs | ({"device": "cpu"} if is_device(kwargs.get("device")) else {}),
        )
        if moves:
            result = result.clone()
        for tensor in tensors_in(result) if target else ():
            self.operations += 1
            if storage_of(tensor).nbytes() > self.largest:
                raise torch.OutOfMemoryError
            storage_of(tensor).on_gpu = True
        if self.capturing:
            self.capturing.steps.append((func, args, kwargs, result))
        return result

    def attribute(self, func, tensor):
        name = func.__self__.__name__
        value = func(tensor)
        if not on_gpu(tensor):
            return value
        for part in tensors_in(value):  # autograd makes gradients out of our sight
            storage_of(part).on_gpu = True
        if self.capturing and isinstance(value, torch.Tensor):
            self.capturing.steps.append((func, (tensor,), {}, value))
        return {"device": GPU, "is_cuda": True, "is_cpu": False}.get(name, value)

    def check(self, name, args, kwargs, tensors, ours, target, names_device):
        others = [x for x in tensors if x.dim() and not on_gpu(x)]
        if name in ("__getitem__", "__setitem__") and on_gpu(args[0]):  # an index may be the host's
            others = [x for x in tensors_in(args[2:]) if x.dim() and not on_gpu(x)]
        if ours and others and name not in MAY_MIX and not names_device:
            raise RuntimeError(f"{name} found at least two devices, cuda:0 and cpu")
        generator = kwargs.get("generator")
        if generator is not None and isinstance(generator, GpuGenerator) != target:
            raise RuntimeError(f"{name} got a generator of the other device")
        if ours and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if ours and name in MATMULS and not (ours[0].is_floating_point() or ours[0].is_complex()):
            raise RuntimeError(f"{name} is not implemented for integers on CUDA")
        crosses = (ours and (name in READ_BACKS or not target)) or (target and others)
        if self.capturing and (crosses or name == "tensor"):
            raise AssertionError(f"{name} waits for the host while a graph is captured")


@contextlib.contextmanager
def simulated_cuda(largest=float("inf")):
    """A tensor of more than `largest` bytes runs out of memory."""
    mode = SimulatedCuda(largest)

    class AnyGenerator(CpuGenerator):
        def __new__(cls, device="cpu"):
            return GpuGenerator() if torch.device(device).type == "cuda" else CpuGenerator()

    def nothing(*arguments, **options):
        return None

    runtime = mock.patch.multiple(
        torch.cuda,
        is_available=lambda: True,
        device_count=lambda: 1,
        set_device=nothing,
        synchronize=nothing,
        is_current_stream_capturing=lambda: False,
        device=contextlib.nullcontext,
        CUDAGraph=Graph,
        graph=mode.capture,
        mem_get_info=lambda *_: (min(largest * 8, 16e9),) * 2,
        default_generators=(GpuGenerator(),),
        get_rng_state=nothing,
        set_rng_state=nothing,
    )
    # With a CUDA build of PyTorch, an optimizer would ask the driver for its stream.
    driver = mock.patch("torch.accelerator.current_accelerator", nothing)
    # On PyTorch 2.8, a garbage collection wipes the mark `on_gpu` from storages that are in use.
    gc.disable()
    try:
        with runtime, driver, mock.patch("torch.Generator", AnyGenerator), mode:
            yield mode
    finally:
        gc.enable()
