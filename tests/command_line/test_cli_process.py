"""The command as a process: failed writes, closed streams, signals and memory."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rectigauss import _cli
from rectigauss._cli import method

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and ulimit")
PROPAGATE = "propagate model.npz points.csv --std 1 --activation relu"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("model.npz", np.ones((1, 3)), np.zeros(3), np.full((3, 9), 0.1), np.zeros(9))
    Path("points.csv").write_text("1\n" * 10)


def shell(line, unbuffered=""):
    """`rg` stands for the command."""
    script = f'rg() {{ "$0" -B -m rectigauss "$@"; }}; {line}'
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    return subprocess.run(
        ["sh", "-c", script, sys.executable], env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"ulimit -f 2; rg {PROPAGATE} > out", "cannot write standard output: File too large"),
        (f"ulimit -f 2; rg {PROPAGATE} -o new", "cannot write new: File too large"),
        (f"rg {PROPAGATE} > /dev/full", "cannot write standard output: No space left"),
        ("rg info > /dev/full", "cannot write standard output: No space left"),
        ("rg --help > /dev/full", "cannot write standard output: No space left"),
        (f"rg {PROPAGATE} >&-", "standard output is closed"),
    ],
)
@pytest.mark.slow
def test_a_failed_write_is_one_line(line, message, unbuffered):
    done = shell(line, unbuffered)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert message in done.stderr
    assert not {path.name for path in Path().iterdir()} - {"model.npz", "points.csv", "out"}


@pytest.mark.slow
def test_streams_that_are_not_needed():
    assert shell(f"rg {PROPAGATE} -o out >&- <&-").returncode == 0
    for redirection in ("2>&-", "2>/dev/full"):
        done = shell(f"rg {PROPAGATE} {redirection}")
        assert (done.returncode, done.stdout) == (0, Path("out").read_text())


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_draft(name):
    script = f"""if True:
        import os, signal, sys
        from rectigauss import _cli
        signal.signal(signal.{name}, signal.SIG_DFL)
        os.fsync = lambda _: print(*os.listdir(), flush=True) or signal.raise_signal(signal.{name})
        sys.exit(_cli.main(sys.argv[1:]))"""
    command = [sys.executable, "-c", script, *PROPAGATE.split(), "-o", "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert ".part" in done.stdout
    assert (done.returncode, done.stderr) == (128 + getattr(signal, name), "")
    assert sorted(os.listdir()) == ["model.npz", "points.csv"]


def test_running_out_of_memory(monkeypatch, capsys):
    monkeypatch.setattr(method, "propagate", lambda *_, **__: bytearray(2**62))
    assert _cli.main([*PROPAGATE.split(), "-o", "out"]) == 1
    assert capsys.readouterr().err == "rectigauss: error: out of memory\n"


@pytest.mark.parametrize("name", ["x.xlsx", "x.NPY", "x.csv"])
def test_a_name_that_promises_another_format(name, capsys):
    assert _cli.main([*PROPAGATE.split(), "-o", name]) == 0
    assert (f"{name} holds CSV" in capsys.readouterr().err) == (name != "x.csv")
    assert Path(name).read_text().startswith("y0_mean,")
