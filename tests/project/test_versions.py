"""Old, broken and missing parts of the environment. Each case needs a process of its own."""

import os
import subprocess
import sys
import tomllib

import pytest

from libraries import ROOT, need
from rectigauss._libraries import versions

MODEL = "model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)], input_names=['x'])"
ON_NUMPY = f"{MODEL}; print(rg.estimate(model, dict(x=[5.0]), std=1).mean.round(3))"


def run(program, *folders):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([*map(str, folders), *sys.path])}
    command = [sys.executable, "-W", "error", "-c", program]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("order", ["torch, jax, rectigauss as rg", "rectigauss as rg, torch, jax"])
@pytest.mark.parametrize("version", ["1.13.1+cu117", "2.6.0"])
def test_a_library_that_lacks_everything_breaks_no_import(tmp_path, order, version):
    (tmp_path / "torch.py").write_text(f"__version__ = {version!r}\nclass Tensor: pass")
    (tmp_path / "jax.py").write_text("class Array: pass\nclass core:\n    class Tracer: pass")
    program = f"""import {order}
{ON_NUMPY}
try:
    model(torch.Tensor())
except ImportError as error:
    print(error)"""
    found, error = run(program, tmp_path).splitlines()
    assert found == "[[5.]]"
    assert (f"needs PyTorch 2.6 or later, and this is PyTorch {version}" in error) == (
        version < "2"
    )


@pytest.mark.slow
def test_an_old_jax_is_named_when_its_array_turns_up():
    need("jax")
    program = f"""import jax, rectigauss as rg
jax.__version__ = '0.6.2'
{ON_NUMPY}
try:
    jax.jit(model)(jax.numpy.ones(1))
except ImportError as error:
    print(error)"""
    assert "needs JAX 0.7 or later, and this is JAX 0.6.2" in run(program)


def test_the_checked_versions_are_the_declared_ones():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    extras = settings["project"]["optional-dependencies"]
    for module in ("torch", "jax"):
        assert extras[module] == [f"{module}>={versions.OLDEST[module][1]}"]


@pytest.mark.parametrize(
    "call",
    [
        "rg.propagate(model, x, std=1)",
        "rg.estimate(rg.MLP(model.layers, 'selu'), x[:2000], std=1, tolerance=0.5)",
        "rg.joint(model, x[:1100], shared=1, weights=np.ones(1100))",
        pytest.param(
            "import torch; rg.budget(model, torch.tensor(x), std=1)", marks=pytest.mark.slow
        ),
        pytest.param(
            "import jax; jax.jit(lambda x: rg.propagate(model, x, std=1))(x)",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_first_large_call_without_a_kernel_says_so(call):
    program = f"""import sys, warnings, numpy as np
sys.modules['rectigauss._native'] = None
import rectigauss as rg
{MODEL}; x = np.zeros((10**5, 1))
rg.propagate(model, x[:99], std=1), rg.propagate(model, x, std=1, kernel='portable'), model(x)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter('always', RuntimeWarning)
    for _ in range(2):
        {call}
print(*(f'{{x.filename}}: {{x.message}}' for x in caught), sep='\\n')"""
    (notice,) = run(program).splitlines()
    assert notice.startswith("<string>: ")
    assert "install a wheel of rectigauss, or install" in notice
