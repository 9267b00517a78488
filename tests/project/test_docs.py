"""The examples in the README, the docs and the docstrings."""

import doctest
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
    return subprocess.check_output([sys.executable, ROOT / name, *arguments], text=True)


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


@pytest.mark.parametrize("data", ["battery", "diabetes"])
@pytest.mark.slow
def test_the_papers_experiment(data, tmp_path):
    folder, plot = [shared(data)] if data == "battery" else [], tmp_path / "plot.png"
    slopes = re.search(
        r"slope +(\S+) +(\S+)", script("docs/examples/validation.py", *folder, "--plot", plot)
    )
    assert [float(slope) for slope in slopes.groups()] == pytest.approx([-0.5, -0.5], abs=0.1)
    assert plot.read_bytes().startswith(b"\x89PNG")
