"""The command on models that return their inputs, to show what was read."""

import csv
import io
from pathlib import Path

import numpy as np
from scipy.io import savemat

from rectigauss import _cli

N = "named.mat"
U = "unnamed.mat"


def save_echo(name, m, names=None, weights=None):
    layers, biases = np.empty((2, 1), object)
    layers[0] = np.eye(m) if weights is None else weights
    biases[0] = np.zeros(len(layers[0]))
    fields = {"PredictorNames": np.array(names, object)} if names else {}
    fields |= dict(CheckX=np.ones((1, m)), CheckY=layers[0].sum(axis=1)[None])
    savemat(
        name,
        dict(
            LayerWeights=layers, LayerBiases=biases, Activations="none", Mu=[], Sigma=[], **fields
        ),
    )


def reader(tmp_path, monkeypatch, capsys):
    """Gives the means that were read, or the error. The rest is in `std`, `rows` and `err`."""
    monkeypatch.chdir(tmp_path)
    save_echo(N, 2, ["T", "p"])
    save_echo(U, 2)

    def command(model, content, options="--std 0", matrix=None, fails=False, name="points"):
        if content is not None:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        if matrix is not None:
            Path("matrix").write_text(matrix, "utf-8")
        options = options.split() if isinstance(options, str) else options
        status = _cli.main(["propagate", model, name, *options])
        out, command.err = capsys.readouterr()
        assert status == fails, command.err
        if fails:
            assert (out, command.err.count("\n")) == ("", 1)
            return command.err
        command.rows = list(csv.DictReader(io.StringIO(out)))
        mean, command.std = (
            [[float(row[key]) for key in row if key.endswith(end)] for row in command.rows]
            for end in ("_mean", "_std")
        )
        return mean

    return command
