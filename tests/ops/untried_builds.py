"""Prints each build that a call would launch and that its trial would not. Nothing is built or run."""

from unittest import mock

import torch
from triton.runtime import JITFunction, driver

import torchvex as vx
from benchmarks.gpu_build import AbsentGpu, model_case
from torchvex.ops import backends, dispatch
from torchvex.ops.kernel import Kernel, module

SHAPES = [(2, 3, 64, 64), (1, 3, 33, 47), (1, 3, 1, 48), (3, 3, 48, 1), (1, 3, 48, 17), (1, 3, 2, 5000)]
VOLUMES = [(1, 1, 16, 16, 16), (1, 2, 5, 1, 7)]
run, run_backward = Kernel.run, Kernel.run_backward
launched, untried = set(), set()


def record(function, *arguments, grid, warmup, **keywords):
    _, specialisation, _ = function.device_caches[80][-1](*arguments, **keywords)
    launched.add((function.fn.__name__, id(function), str(specialisation)))


def builds_of_its_trial(kernel, options, inputs, keep):
    (operation,) = (one for one in dispatch.OPERATIONS.values() if kernel in one.kernels.values())
    launched.clear()
    for sample, tensors in module(kernel.forward).samples(*kernel.variant(options, inputs)):
        found, count = run(kernel, sample, tensors, keep), operation.count(sample)
        if keep:
            run_backward(kernel, sample, [one.clone() for one in found[:count]], tensors, found[count:])
    return set(launched)


def compared(tried, function, *arguments):
    launched.clear()
    found = function(*arguments)
    assert launched
    untried.update(launched - tried)
    return found


def forward(kernel, options, inputs, keep):
    return compared(builds_of_its_trial(kernel, options, inputs, keep), run, kernel, options, inputs, keep)


def backward(kernel, options, grads, inputs, kept):
    tried = builds_of_its_trial(kernel, options, inputs, keep=True)
    return compared(tried, run_backward, kernel, options, grads, inputs, kept)


driver.set_active(AbsentGpu(80))
with (
    mock.patch.object(JITFunction, "run", record),
    mock.patch.multiple(Kernel, run=forward, run_backward=backward),
    mock.patch.dict(dispatch._NATIVE, cpu="triton"),
    backends.for_this_thread("triton"),
):
    for name in ("vexnet2", "vexnet2-color", "dmttv", "hybrid", "kirchhoff"):
        for shape in SHAPES + ([] if "vexnet" in name else VOLUMES):
            model_case(name, shape, is_map=False)()
            model_case(name, shape, is_map=True)()
    list(vx.VexNet(steps=3).states(torch.ones(SHAPES[1]), 0.1))[-1].u.sum().backward()
print(*untried, sep="\n", end="")
