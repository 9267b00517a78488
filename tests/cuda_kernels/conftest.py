"""PyTorch and JAX on a real device, or with stand-ins on the simulator."""

import functools
import types

import numpy as np
import pytest

import libraries
import simulator
from rectigauss._libraries import bridge, trials


@pytest.fixture
def torch(cupy, pytestconfig, monkeypatch):
    """With `put` and `get`, which take NumPy's arrays to the device and back."""
    module = libraries.need("torch")
    module.compiler.reset()
    if pytestconfig.option.simulate:
        place = simulator.tensors.Torch(simulator.install(), monkeypatch)
    elif module.cuda.is_available():
        put = functools.partial(module.tensor, device="cuda")
        place = types.SimpleNamespace(put=put, get=lambda x: x.numpy(force=True))
    else:
        pytest.skip("PyTorch has no CUDA device")
    place.module = module
    place.bridge = libraries.need("rectigauss._libraries.torch.cuda")
    place.compiled = functools.partial(module.compile, fullgraph=True, backend="aot_eager")
    return place


@pytest.fixture
def jax(cupy, pytestconfig, monkeypatch):
    module = libraries.need("jax")
    own = libraries.need("rectigauss._libraries.jax.cuda")
    place = types.SimpleNamespace()
    if pytestconfig.option.simulate:
        place = simulator.tensors.Jax(simulator.install(), monkeypatch)
    elif not own.devices():
        pytest.skip("JAX has no CUDA device")
    place.module = module
    place.bridge = own
    place.compiled = module.jit
    place.put = functools.partial(module.device_put, device=own.devices()[0])
    place.get = np.array
    module.clear_caches()
    yield place
    module.clear_caches()


@pytest.fixture(params=["torch", "jax"])
def place(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def fresh_bridge(place, monkeypatch, unsaid):
    """The bridge as it is before its first use."""
    monkeypatch.setattr(place.bridge, "_TRIALS", trials.Trials())
    bridge.borrowed_cupy.cache_clear()
    yield
    bridge.borrowed_cupy.cache_clear()
