"""What Windows does otherwise, imitated, so that these tests run anywhere."""

import errno
import io
import sys
from pathlib import Path

import pytest

from echo import N, save_echo
from rectigauss import _cli
from rectigauss._cli import messages

TABLE = "T,p\n1,2\n"


@pytest.fixture(autouse=True)
def _windows(monkeypatch):
    monkeypatch.setattr(messages, "WINDOWS", True)


def refuse(*_):
    raise PermissionError(errno.EACCES, "Access is denied")


def test_an_output_that_is_open_elsewhere_is_found_before_the_work(read, monkeypatch):
    Path("out.csv").write_text("earlier")
    opened = Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, *a, **k: (refuse if a == ("r+b",) else opened)(path, *a, **k)
    )
    assert "another program has it open" in read(N, "no table", "--std 0 -o out.csv", fails=True)


def test_results_are_kept_if_the_output_is_opened_meanwhile(read, monkeypatch):
    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(Path, "replace", refuse)
    kept = read(N, TABLE, "--std 0 -o out.csv", fails=True).partition("The results are in ")[2]
    assert Path(kept.strip()).read_text().endswith("1.0,0.0,2.0,0.0\n")
    assert Path("out.csv").read_text() == "earlier"


def test_a_closed_pipe_is_no_error(read, monkeypatch, capsys):
    class Closed(io.BytesIO):
        def write(self, _):
            raise OSError(errno.EINVAL, "Invalid argument")

    Path("points").write_text(TABLE)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(Closed()))
        assert _cli.main(["propagate", N, "points", "--std", "0"]) == 141
    assert capsys.readouterr().err == ""


def test_output_to_a_file_with_a_code_page(read, monkeypatch):
    save_echo("greek.mat", 2, ["θ", "p"])
    Path("points").write_text("θ,p\n1,2\n", "utf-8")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        patch.setattr(_cli.info, "_installation", list)
        assert _cli.main(["info", "greek.mat"]) == 0
        assert _cli.main(["propagate", "greek.mat", "points", "--std", "0", "--keep", "θ"]) == 0
    assert b"inputs: \\u03b8, p" in stream.buffer.getvalue()
    assert "θ,y0_mean".encode() in stream.buffer.getvalue()
