"""Seeded random modules and graphs, and ONNX's own node tests: what loads must be right."""

import collections
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn import functional

import rectigauss as rg
from libraries import need
from rectigauss._folding import probe
from rectigauss._readers.onnx import operators
from sources import Chain, assert_predicts_like_the_runtime

BOUNDS = [-1e20, -2e3, -1.0, 0.0, 0.25, 1.0, 6.0, 1e18]


def bounds(rng):
    return sorted(map(float, rng.choice(BOUNDS, 2, replace=False)))


def doubled_in_part(h):
    part = h[:, :2]
    part *= 2
    return h


# Each takes the module, the last value, an earlier one, and two bounds.
STEPS = [
    *[lambda m, h, *_: m.first(h), lambda m, h, *_: h @ m.matrix] * 3,
    *(
        lambda m, h, *_, f=f: f(h)
        for f in (torch.relu, torch.sigmoid, torch.tanh, torch.abs, torch.neg, torch.relu_)
    ),
    *(
        lambda m, h, *_, f=f: f(h)
        for f in (functional.relu6, functional.silu, functional.gelu, functional.elu)
    ),
    lambda m, h, *_: functional.leaky_relu(h, -0.5),
    lambda m, h, g, low, high: h.clamp(low, high),
    lambda m, h, g, low, high: h.clamp(max=high),
    lambda m, h, g, low, high: h.clamp(min=low),
    lambda m, h, *_: (m.centre - h) / 3,
    lambda m, h, *_: h[:, [2, 0, 0]],
    lambda m, h, *_: doubled_in_part(h),
    lambda m, h, g, *_: h + g,
    lambda m, h, g, *_: h * g,
    lambda m, h, g, *_: h.add_(g),
]


def random_module(rng):
    count = rng.integers(2, 7)
    steps = [(rng.choice(STEPS), rng.integers(n + 1), bounds(rng)) for n in range(count)]

    def forward(m, x):
        values = [m.second(x)]
        for step, earlier, limits in steps:
            values.append(step(m, values[-1], values[earlier], *limits))
        return values[-1]

    return Chain(forward).double()


@pytest.mark.slow
def test_random_modules(rng, monkeypatch):
    """The probe refuses exactly those that would be wrong without it."""
    torch.manual_seed(0)
    outcomes = collections.Counter()
    for _ in range(300):
        module = random_module(rng)
        x = rng.normal(size=(199, 3)) * np.geomspace(0.1, 1e4, 199)[:, None]
        with monkeypatch.context() as patch:
            patch.setattr(probe, "compare", lambda *_: None)
            try:
                unchecked = rg.load(module)
            except ValueError:
                continue
        with torch.no_grad():
            right = np.allclose(unchecked(x), module(torch.tensor(x)), rtol=1e-9, atol=1e-9)
        outcomes[right] += 1
        if right:
            assert (rg.load(module)(x) == unchecked(x)).all()
        else:
            with pytest.raises(ValueError, match="probe point"):
                rg.load(module)
    assert outcomes[True] > 150
    assert outcomes[False] > 5


NODES = [
    *["Gemm<transB=1, alpha=0.5>({h}, W, b)", "MatMul({h}, V)"] * 3,
    *(f"{name}({{h}})" for name in ("Relu", "Sigmoid", "Tanh", "Abs", "Neg", "Softplus", "Elu")),
    *(f"{name}({{h}}, b)" for name in ("Add", "Mul", "Div", "PRelu", "Max", "Min")),
    *(f"{name}({{h}}, {{g}})" for name in ("Add", "Sub", "Mul")),
    "LeakyRelu<alpha=-0.5>({h})",
    "Sub(b, {h})",
    "Clip({h}, {low}, {high})",
    'Clip({h}, "", {high})',
    "Clip({h}, {low})",
    "Gather<axis=1>({h}, order)",
]


@pytest.mark.slow
def test_random_graphs_without_the_probe(rng, write, monkeypatch):
    monkeypatch.setattr(probe, "compare", lambda *_: None)
    loaded = 0
    for _ in range(300):
        names = ["x"]
        body = ""
        constants = dict(order=[2, 0, 0])
        for n in range(rng.integers(2, 7)):
            constants[f"low{n}"], constants[f"high{n}"] = bounds(rng)
            inputs = dict(h=names[-1], g=rng.choice(names), low=f"low{n}", high=f"high{n}")
            body += f"h{n} = {rng.choice(NODES).format(**inputs)} "
            names.append(f"h{n}")
        path = write(f"{body} y = Identity({names[-1]})", **constants)
        try:
            model = rg.load(path)
        except ValueError:
            continue
        assert_predicts_like_the_runtime(path, model)
        loaded += 1
    assert loaded > 200


def with_one_input(onnx, case, values):
    """The case's graph, with all inputs but the first as constants."""
    model = onnx.ModelProto.FromString(case.model.SerializeToString())
    for declared, value in list(zip(model.graph.input, values, strict=True))[1:]:
        model.graph.initializer.append(
            onnx.numpy_helper.from_array(np.asarray(value), declared.name)
        )
    return model


@pytest.mark.slow
def test_the_node_tests_of_onnx(tmp_path):
    onnx = need("onnx")
    path = tmp_path / "model.onnx"
    passed = set()
    with warnings.catch_warnings(action="ignore"):
        cases = need("onnx.backend.test.case.node").collect_testcases(None)
    for case in cases:
        kinds = {node.op_type for node in case.model.graph.node}
        inputs, outputs = case.data_sets[0]
        arrays = all(isinstance(x, np.ndarray | np.generic) and x.size for x in (*inputs, *outputs))
        if not (inputs and arrays and kinds <= {*operators.OPERATORS, *operators.FOLDED}):
            continue
        onnx.save(with_one_input(onnx, case, inputs), path)
        try:
            model = rg.load(path)
        except ValueError:
            continue
        found = model(inputs[0].astype(float).reshape(-1, len(model.layers[0][0])))
        expected = np.hstack([y.astype(float).reshape(len(found), -1) for y in outputs])
        finite = np.isfinite(inputs[0].astype(float).reshape(len(found), -1)).all(axis=1)
        tolerance = 2e-3 if inputs[0].dtype.itemsize < 4 else 2e-5
        assert_allclose(found[finite], expected[finite], tolerance, tolerance, err_msg=case.name)
        passed.update(kinds)
    # These are taken only in a pattern or a special form, which no node test has.
    special = {"Cast", "Conv", "Erf", "Greater", "Log", "LogSoftmax", "Pow", "Softmax", "Where"}
    assert {name for name in operators.OPERATORS if "." not in name} - special <= passed
