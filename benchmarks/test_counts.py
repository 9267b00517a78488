"""What the portable core would ask of a GPU. These are counts, and need no device."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import pytest

import rectigauss as rg
from workloads import Workload


def _operations(operation: Any) -> Iterator[str]:
    """Their names. The choice of a platform is a case on a constant, and no branch."""
    index = operation.operands[0].owner if operation.name == "stablehlo.case" else None
    if getattr(index, "name", "") not in ("stablehlo.constant", "stablehlo.case"):
        yield operation.name
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield from _operations(inner.operation)


def test_jax_lowering(
    note: Callable[[str], None], workload: str, arrays: Workload, monkeypatch: pytest.MonkeyPatch
) -> None:
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # for the sizes of its blocks
    jax.clear_caches()
    function = jax.jit(functools.partial(rg.propagate, rg.MLP(arrays[0]), kernel="portable"))
    module = function.trace(*arrays[1:]).lower(lowering_platforms=("cuda",)).compiler_ir()
    jax.clear_caches()
    counts = collections.Counter(_operations(module.operation))
    assert counts["stablehlo.exponential"]
    branches = counts["stablehlo.case"] + counts["stablehlo.if"]
    note(f"- JAX for CUDA, {workload}: {counts['stablehlo.while']} loops, {branches} branches")


def test_torch_operations(note: Callable[[str], None], workload: str, arrays: Workload) -> None:
    torch = pytest.importorskip("torch")
    from torch.utils._python_dispatch import TorchDispatchMode

    views = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            views.append(operation.is_view)
            return operation(*args, **kwargs or {})

    def put(x: Any) -> Any:
        return torch.tensor(x, device="meta")

    layers, mean, cov = arrays
    given = rg.MLP([(put(a), put(c)) for a, c in layers]), put(mean), put(cov)
    with Counter():
        assert rg.propagate(*given).cov.shape == (len(mean), 1, 1)
    note(f"- Eager PyTorch on a device, {workload}: {views.count(False):,} operations, less views")
