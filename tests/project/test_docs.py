"""The examples in the README, the docs and the docstrings."""

import doctest
import os
import re
import subprocess
import sys

import pytest

import rectigauss as rg
from libraries import ROOT, shared

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_examples(text, name):
    test = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", [x for x in rg.__all__ if ">>>" in getattr(rg, x).__doc__])
def test_docstrings(name):
    run_examples(getattr(rg, name).__doc__, name)


@pytest.mark.parametrize(
    "page", [x for x in PAGES if ">>>" in x.read_text("utf-8")], ids=lambda x: x.name
)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    run_examples(page.read_text("utf-8").replace("```", "\n"), page.name)


def test_links():
    for page in PAGES:
        for name, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")
        ):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


def script(name, *arguments):
    """Run an example as a reader would, without the strict JAX settings of these tests."""
    settings = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, ROOT / name, *arguments]
    return subprocess.check_output(command, text=True, env=settings)


@pytest.mark.slow
def test_the_first_command():
    (name,) = re.findall(r"python (docs/examples/diabetes\S+)", PAGES[0].read_text("utf-8"))
    rows = re.findall(r"^ +\d +\S+ +(\S+) +(\S+) +(\S+) +(\S+)", script(name), re.M)
    assert len(rows) == 5
    for mean, std, sampled_mean, sampled_std in (map(float, row) for row in rows):
        assert abs(mean - sampled_mean) < 0.02 * std
        assert abs(std - sampled_std) < 0.02 * std


@pytest.mark.slow
def test_the_readmes_picture(tmp_path):
    script("docs/examples/kink.py", tmp_path / "kink.png")
    assert (tmp_path / "kink.png").read_bytes().startswith(b"\x89PNG")


def table(text):
    """The last three columns of each row of an example's table, by the row's first word."""
    rows = [line.split() for line in text.splitlines()[1:] if not line.startswith("The")]
    return {row[0]: [float(x) for x in row[-3:]] for row in rows}


@pytest.mark.slow
def test_robust_design():
    text = script("docs/examples/robust_design.py", shared("networks/plain/calcite.npz"))
    assert re.search("fixed draws +True", text)
    rows = table(text)
    _, claimed, confirmed = rows["fixed"]
    assert claimed == pytest.approx(confirmed, abs=2e-3)
    assert confirmed < min(rows["fresh"][-1], rows["no"][-1]) - 2e-3
    assert float(text.split()[-1]) >= -2e-4


@pytest.mark.slow
def test_the_kalman_filter():
    rows = table(script("docs/examples/kalman_filter.py", "--runs", "100"))
    for error, coverage, _ in (rows["exact"], rows["sampled"]):
        assert error == pytest.approx(rows["unscented"][0], rel=0.1)
        assert error < rows["extended"][0]
        assert coverage == pytest.approx(0.95, abs=0.03)


@pytest.mark.slow
def test_training_on_noisy_inputs():
    rows = table(script("docs/examples/noisy_training.py", "--steps", "100"))
    for name in ("exact_moments", "fixed_draws"):
        assert rows[name][1] < 0.7 < rows["added_noise"][1]


@pytest.mark.parametrize("data", ["battery", "diabetes"])
@pytest.mark.slow
def test_the_papers_experiment(data, tmp_path):
    folder, plot = [shared(data)] if data == "battery" else [], tmp_path / "plot.png"
    slopes = re.search(
        r"slope +(\S+) +(\S+)", script("docs/examples/validation.py", *folder, "--plot", plot)
    )
    assert [float(slope) for slope in slopes.groups()] == pytest.approx([-0.5, -0.5], abs=0.1)
    assert plot.read_bytes().startswith(b"\x89PNG")
