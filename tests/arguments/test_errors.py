"""Bad input gets an error that names its cause."""

import subprocess
import sys

import numpy as np
import pytest

import rectigauss as rg
import truth
from libraries import need

INDEFINITE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])


def with_entries(*entries):
    matrix = np.eye(3)
    for i, j, value in entries:
        matrix[i, j] = value
    return matrix


FAULTS = [
    (with_entries((1, 1, -0.01)), r"entry \[1, 1\].* cannot be negative"),
    (with_entries((0, 2, 1.01), (2, 0, 1.01)), r"entry \[0, 2\].* outside \[-1, 1\]"),
    (with_entries((1, 2, 0.5), (2, 1, 0.49)), r"entry \[1, 2\].*\[2, 1\].* not symmetric"),
    (with_entries((0, 0, 0), (0, 1, 0.1), (1, 0, 0.1)), r"entry \[0, 1\].* outside"),
]


@pytest.fixture
def model(rng):
    return truth.network(rng, 3, 4, 1)


def in_batch(matrix, dtype=float):
    matrices = np.tile(np.eye(3, dtype=dtype), (4, 1, 1))
    matrices[2] = matrix
    return matrices


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(("matrix", "message"), FAULTS)
def test_invalid_entries(library, model, dtype, matrix, message, scale):
    mean = np.zeros(3, dtype)
    matrices = in_batch(matrix * scale, dtype)
    with pytest.raises(ValueError, match="sigma is not valid at point 2: " + message):
        library.relu_moments(mean, matrices)
    with pytest.raises(ValueError, match="cov is not valid at point 2: " + message):
        library.propagate(model, mean, matrices)


def test_validity_is_free_of_the_scale_of_each_input(eager, model):
    sd = np.array([1e-20, 1e-10, 1e10])
    for matrix in (FAULTS[0][0], FAULTS[1][0], FAULTS[2][0], INDEFINITE):
        with pytest.raises(ValueError, match="cov is not valid"):
            eager.propagate(model, np.zeros(3), matrix * np.outer(sd, sd))


def test_indefinite(library, model, dtype):
    mean = np.zeros(3, dtype)
    message = r" is not valid at point 2: .*indefinite.*entry \[2, 2\]"
    with pytest.raises(ValueError, match="cov" + message):
        library.propagate(model, mean, in_batch(INDEFINITE, dtype))
    with pytest.raises(ValueError, match="corr" + message):
        library.propagate(model, mean, std=1.0, corr=in_batch(INDEFINITE, dtype))
    assert np.isfinite(library.relu_moments(mean, in_batch(INDEFINITE, dtype)).cov).all()


@pytest.mark.parametrize("m", [4, 9, 17, 70])
def test_the_edge_of_definiteness(eager, rng, dtype, m):
    corr = np.corrcoef(rng.normal(size=(m, m - 1)))
    model = truth.network(rng, m, 2, 1)
    mean = np.zeros(m, dtype)
    assert eager.propagate(model, mean, corr.astype(dtype)).var >= 0
    with pytest.raises(ValueError, match="indefinite"):
        eager.propagate(model, mean, (corr - 1e-3 * np.eye(m)).astype(dtype))


@pytest.mark.parametrize("entry", [(0, 69), (69, 0), (65, 66), (17, 3), (69, 69)])
def test_a_fault_anywhere_in_a_large_matrix(eager, entry):
    sigma = np.eye(70)
    sigma[entry] = -0.5
    with pytest.raises(ValueError, match=rf"entry \[{min(entry)}, {max(entry)}\]"):
        eager.relu_moments(np.zeros(70), sigma)


def test_std_and_corr(library, model):
    std = np.ones((2, 4, 3))
    std[1, 2, 1] = -1
    with pytest.raises(ValueError, match=r"std is not valid at point \(1, 2\): entry \[1\] is -1"):
        library.propagate(model, np.zeros(3), std=std)
    with pytest.raises(ValueError, match=r"std is not valid \(at every point\)"):
        library.propagate(model, np.zeros(3), std=-0.1)
    with pytest.raises(ValueError, match=r"corr .*entry \[0, 0\] is 2.*1 on its diagonal"):
        library.propagate(model, np.zeros(3), std=1.0, corr=2 * np.eye(3))


def test_a_bad_number_does_not_hide_a_fault(eager, model):
    matrices = in_batch(FAULTS[1][0])
    matrices[0, 0, 0] = matrices[2, 1, 1] = np.nan
    with pytest.raises(ValueError, match="at point 2"):
        eager.relu_moments(np.zeros(3), matrices)
    with pytest.raises(ValueError, match="at point 2"):
        eager.propagate(model, np.zeros(3), matrices)


def test_check_can_be_turned_off(eager, model):
    assert eager.propagate(model, np.zeros(3), INDEFINITE, check=False).var >= 0
    assert eager.relu_moments(np.zeros(3), FAULTS[0][0], check=False).var[1] == 0


@pytest.mark.parametrize("function", [rg.propagate, rg.budget, rg.monte_carlo])
@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        (
            dict(mean=np.zeros(4), std=1),
            ValueError,
            r"mean has shape \(4,\); expected \(\.\.\., 3\)",
        ),
        (dict(mean=0.0, std=1), ValueError, r"mean has shape \(\)"),
        (dict(cov=np.ones(3)), ValueError, r"cov has shape \(3,\); expected a matrix"),
        (dict(cov=np.ones((5, 3))), ValueError, r"cov has shape \(5, 3\)"),
        (dict(cov=np.ones((4, 3, 3))), ValueError, r"mean \(5, 3\), cov \(4, 3, 3\)"),
        (dict(std=np.ones(5)), ValueError, r"std has shape \(5,\); expected one number"),
        (dict(std=1, corr=np.eye(2)), ValueError, r"corr has shape \(2, 2\)"),
        (dict(), ValueError, "neither"),
        (dict(std=1, cov=np.eye(3)), ValueError, "both"),
        (dict(cov=np.eye(3), corr=np.eye(3)), ValueError, "corr goes with std"),
        (dict(cov=np.eye(3) + 0j), TypeError, "cov has dtype complex128; expected real"),
        (dict(std=1j), TypeError, "std has dtype complex128"),
        (dict(std="1"), TypeError, "std has dtype <U1"),
        (dict(mean=None, std=1), TypeError, "mean is None"),
        (dict(std=[[1], [1, 2]]), ValueError, "std is not a rectangular array"),
        (dict(cov=INDEFINITE), ValueError, "indefinite"),
    ],
)
def test_arguments(model, function, arguments, kind, message):
    with pytest.raises(kind, match=message):
        function(model, **{"mean": np.zeros((5, 3)), **arguments})


def test_shapes_and_dtypes_of_moments(host):
    with pytest.raises(ValueError, match=r"mu has shape \(3,\) and sigma \(2, 2\); expected"):
        host.relu_moments(np.zeros(3), np.eye(2))
    with pytest.raises(TypeError, match="mu has dtype complex128"):
        host.relu_moments(np.zeros(2, complex), np.eye(2))


def test_mixed_libraries_and_devices(model):
    torch = need("torch")
    strict = need("array_api_strict")
    with pytest.raises(TypeError, match="mean is from PyTorch, cov is from NumPy; expected"):
        rg.propagate(model, torch.zeros(3), np.eye(3))
    elsewhere = strict.eye(2, device=strict.Device("device1"))
    with pytest.raises(ValueError, match="mixed devices: mu is on .*CPU.*sigma is on .*device1"):
        rg.relu_moments(strict.zeros(2), elsewhere)
    assert rg.relu_moments([0, 1], elsewhere).cov.device == elsewhere.device


def test_kernel_names(model):
    with pytest.raises(
        ValueError, match="kernel is 'fast'; expected 'auto', 'portable' or 'fused'"
    ):
        rg.propagate(model, np.zeros(3), std=1.0, kernel="fast")
    with pytest.raises(ValueError, match="no fused kernel for array_api_strict"):
        rg.owens_t(need("array_api_strict").ones(1), 1, kernel="fused")


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        ([], {}, "layers is empty"),
        ([(np.ones((2, 3)), np.ones(2))], {}, r"bias of layer 0 has shape \(2,\); expected \(3,\)"),
        ([(np.ones((2, 3)), np.ones(3)), (np.ones((1, 3)), [0])], {}, r"expected \(3, outputs\)"),
        ([([[np.nan]], [0])], {}, r"weights of layer 0 must be finite, and entry \[0, 0\]"),
        ([([1], 0), ([1], 0)], dict(activation="mish"), "'mish'.*'relu', 'abs'.*LeakyReLU"),
        ([([1], 0), ([1], 0)], dict(activation=["relu"] * 2), "2 entries; expected 1"),
        ([([1, 1], 0)], dict(input_names=["a", "a"]), "2 different names"),
    ],
)
def test_models(layers, options, message):
    with pytest.raises(ValueError, match=message):
        rg.MLP(layers, **options)


def test_a_missing_extra_names_its_install_command(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r'pip install "rectigauss\[progress\]"'):
        rg.propagate(model, np.zeros(3), std=1.0, progress=True)


def test_no_other_backend_is_imported():
    code = """
import sys, rectigauss as rg
rg.propagate(rg.MLP([([[1]], [0]), ([1], 0)]), [0], std=1)
print(*sorted(sys.modules))
"""
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    optional = {"jax", "torch", "cupy", "dask", "scipy", "onnx", "sklearn", "h5py", "pandas"}
    assert "rectigauss" in modules
    assert not optional & set(modules)
