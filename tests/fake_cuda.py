"""Fake CUDA tensors that also work in a PyTorch built without CUDA."""

import contextlib
from unittest import mock

import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._pytree import tree_leaves

# Their Python bindings ask for a CUDA device guard before FakeTensorMode sees them.
GUARDED = ("__getitem__", "__setitem__", "contiguous", "copy_", "__invert__")


def relabel(tree, device):
    for tensor in tree_leaves(tree):
        if isinstance(tensor, FakeTensor):
            tensor.fake_device = device


def without_guard(name):
    """The method, which checks its tensors' devices itself and runs under the label of the CPU."""

    def method(*arguments, **options):
        tensors = [x for x in tree_leaves(arguments) if isinstance(x, torch.Tensor)]
        on_cuda = [x for x in tensors if x.device.type == "cuda"]
        if on_cuda and any(x.dim() and x.device.type != "cuda" for x in tensors):
            raise RuntimeError(f"{name} found two different devices")
        relabel(on_cuda, torch.device("cpu"))
        result = getattr(torch.Tensor, name)(*arguments, **options)
        relabel(on_cuda and [on_cuda, result], torch.device("cuda:0"))
        return result

    return method


@contextlib.contextmanager
def fake_cuda():
    """Autograd needs the guard too and has no such way around it, so gradients are off."""
    methods = mock.patch.multiple(FakeTensor, **{name: without_guard(name) for name in GUARDED})
    with FakeTensorMode(allow_non_fake_inputs=True), methods, torch.no_grad():
        yield
