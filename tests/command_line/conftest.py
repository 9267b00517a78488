"""Runs the command on small networks, in a folder of its own."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

from command_cases import save_model
from rectigauss import _cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_model("plain.mat", 2, 5, 2)
    save_model("named.mat", 2, 5, 2, PredictorNames=np.array(["Temp °C", "Load"], object))
    save_model("single.mat", 1, 5, 1)
    save_model("deep.mat", 2, 5, 4, 2)

    def command(content, *options, model="plain.mat", fails=False):
        Path("points.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        status = _cli.main(["propagate", model, "points.csv", *options])
        out, command.err = capsys.readouterr()
        assert bool(status) == fails, command.err
        if fails:
            assert (out, command.err.count("\n")) == ("", 1)
            return command.err
        return list(csv.reader(io.StringIO(out)))

    return command
