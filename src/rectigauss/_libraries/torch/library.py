"""PyTorch: the portable core under autograd, or the fused CPU kernel if no gradient is needed."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from array_api_compat import array_namespace

from ..._core import bivariate
from ..._core.ops import Array, Arrays, Rule
from ..._engines.base import Engine
from ..._engines.cpu import CpuEngine
from ..._engines.points import Points
from ..._engines.portable import PortableEngine
from ..._engines.tasks import Task
from ..base import Library, block_size, run_block
from ..numpy import NUMPY, cpu_engine
from .derivatives import AppliedRule, Recomputed, beyond_backward, differentiated, transformed


class TorchLibrary(Library):
    name = "PyTorch"

    def __init__(self, host: bool) -> None:
        super().__init__(array_namespace(torch.empty(0)))
        # Picking pairs out by value would make a device wait for the host.
        self.adaptive = host
        self.block, self.tile = (2**17, 128) if host else (2**22, 256)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        return x.to(device=device, dtype=dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return torch.from_numpy(np.array(x, np.float64, order="C")).to(dtype).to(device)

    def to_numpy(self, x: Array) -> Array:
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def strides(self, x: Array) -> Sequence[int] | None:
        return None if differentiated(x) else x.stride()

    def on_host(self, x: Array) -> bool:
        return x.device.type == "cpu"

    def traced(self, x: Array) -> bool:
        return transformed(x) or x.is_meta

    def wait(self, x: Array) -> None:
        if not self.on_host(x) and not self.traced(x):
            torch.accelerator.synchronize(x.device)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        return AppliedRule.apply(self, rule, *arguments)

    def definite(self, matrices: Array) -> Array:
        return torch.linalg.cholesky_ex(matrices).info == 0

    def fused_engine(self, points: Points, required: bool) -> Engine | str:
        if not self.on_host(points.like):
            return f"there is no fused kernel for PyTorch tensors on {points.like.device}"
        engine = cpu_engine()
        if isinstance(engine, str) or not any(map(differentiated, points.arrays())):
            return engine
        if required:
            return "the fused kernel gives no gradients; call it under torch.no_grad()"

        def value(rule: Rule, *tensors: Array) -> Array:
            return torch.from_numpy(engine.ops.evaluate(rule, *map(self.to_numpy, tensors)))

        # The core under autograd. Phi2 is nearly all of a backward pass, so its values are fused.
        return PortableEngine(
            self.using({rule.name: functools.partial(value, rule) for rule in bivariate.RULES})
        )

    def run_on(self, engine: Engine, task: Task, points: Points) -> Arrays:
        if isinstance(engine, CpuEngine):
            results = NUMPY.run_on(engine, task, points.converted(self.to_numpy))
            return tuple(map(torch.from_numpy, results))
        size, arrays = block_size(engine, task, points), points.arrays()
        backward = any(map(differentiated, arrays)) and not any(map(beyond_backward, arrays))
        if points.size <= size or not backward:
            return super().run_on(engine, task, points)

        def compute(*arrays: Array) -> Arrays:
            return run_block(engine, task, points.with_arrays(arrays))

        return self.loop(lambda block: Recomputed.apply(compute, *block.arrays()), points, size)

    def join(self, pieces: Iterator[Arrays], n: int) -> Arrays:
        first = next(pieces)
        pieces = itertools.chain([first], pieces)
        return (
            self.concatenate(pieces) if any(map(differentiated, first)) else super().join(pieces, n)
        )


HOST, DEVICE = TorchLibrary(host=True), TorchLibrary(host=False)
