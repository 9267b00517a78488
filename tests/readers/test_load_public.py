"""Published networks as their authors saved them, against predictions made without this code."""

import json

import numpy as np
import pytest

import rectigauss as rg
from libraries import need, shared

FILES = [
    "acas_h5.h5",
    "beam_column.keras",
    "calcite.onnx",
    "dcv.mat",
    "foqus_ar.h5",
    "foqus_mea.keras",
    "globalemu.h5",
    "idaes_pt_sigmoid.keras",
    "idaes_pt_weights.weights.h5",
    "idaes_sco2.keras",
    "neuralfoil_medium.npz",
    "ns_egb_f1.h5",
    "ns_pp.ckp",
    "unitree_g1.onnx",
    "vcas.nnet",
]


def entry(name):
    index = json.loads(shared("networks/public/index.json").read_text("utf-8"))
    return next(x for x in index if x["file"] == name), shared(f"networks/public/{name}")


@pytest.mark.parametrize("name", FILES)
def test_predictions(name):
    known, path = entry(name)
    found = rg.load(path, **known["options"])(known["x"])
    expected = np.array(known["y"])
    assert found.shape == expected.shape
    assert (abs(found - expected) <= 1e-5 * (1 + abs(expected))).all()


@pytest.mark.parametrize("name", FILES)
def test_truncated(name, tmp_path):
    known, path = entry(name)
    content = path.read_bytes()
    for size in (9, 200, len(content) // 3, len(content) - 30):
        (cut := tmp_path / name).write_bytes(content[:size])
        with pytest.raises(ValueError, match=f"cannot load .*{name}: .*truncated"):
            rg.load(cut, **known["options"])


def test_several_networks_are_listed():
    need("matio")
    with pytest.raises(ValueError, match=r"pick one with variable=.*results_2\.Network"):
        rg.load(entry("dcv.mat")[1])
