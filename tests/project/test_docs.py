"""The examples in the README, the docs and the docstrings."""

import doctest
import inspect
import math
import operator
import os
import re
import subprocess
import sys

import pytest

import rectigauss as rg
from libraries import ROOT, need, shared
from rectigauss._core.activations import catalogue

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run_examples(text, name):
    test = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert result.attempted
    assert not result.failed


PUBLIC = [*rg.__all__, "MLP.__call__", "MLP.scaled"]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name):
    run_examples(operator.attrgetter(name)(rg).__doc__, name)


@pytest.mark.parametrize("name", [x for x in PUBLIC if x != "LabelWarning"])
def test_a_docstring_describes_every_argument(name):
    public = operator.attrgetter(name)(rg)
    sections = need("numpydoc.docscrape").NumpyDocString(inspect.getdoc(public))
    is_result = hasattr(public, "_fields")
    described = sections["Attributes" if is_result else "Parameters"]
    parameters = inspect.signature(public).parameters
    assert [x for entry in described for x in entry.name.split(", ")] == [
        x for x in parameters if x != "self"
    ]
    assert all(entry.type and entry.desc for entry in described)
    assert is_result or sections["Raises"]
    assert inspect.isclass(public) or sections["Returns"]
    assert "$" not in public.__doc__


def test_the_manual_lists_every_public_name():
    page = (ROOT / "docs/reference/functions-and-classes.md").read_text("utf-8")
    assert sorted(re.findall(r"^   (\w+)$", page, re.M)) == sorted(rg.__all__)


def test_the_files_that_the_contributors_pages_name_exist():
    files = [x.as_posix() for top in ("src", "kernels", "tests") for x in (ROOT / top).rglob("*")]
    for page in ("architecture", "contributing"):
        text = (ROOT / f"docs/internals/{page}.md").read_text("utf-8")
        names = re.findall(r"`([\w/]+\.(?:py|h))`", text)
        assert len(names) > 10
        assert [name for name in names if not any(x.endswith(f"/{name}") for x in files)] == []


def test_the_activation_that_the_contributors_page_adds(monkeypatch):
    page = (ROOT / "docs/internals/contributing.md").read_text("utf-8")
    (entry,) = re.findall(r'^NAMED\["hardtanh"\] = (.*)', page, re.M)
    monkeypatch.setitem(catalogue.NAMED, "hardtanh", eval(entry, vars(catalogue)))
    layers = [([[1.0]], [0.0]), ([1.0], 0.0)]
    exact = rg.propagate(rg.MLP(layers, "hardtanh"), [0.0], std=1)
    assert exact.var == pytest.approx([1 - math.sqrt(2 / (math.pi * math.e))], rel=1e-13)
    twice = rg.estimate(rg.MLP([layers[0], *layers], "hardtanh"), [0.0], std=1)
    assert twice.std == pytest.approx(exact.std, rel=3e-3)


@pytest.mark.parametrize(
    "page", [x for x in PAGES if ">>>" in x.read_text("utf-8")], ids=lambda x: x.name
)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text("utf-8")
    if re.search(r"import .*torch", text):
        need("torch")
    run_examples(text.replace("```", "\n"), page.name)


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
    network = shared("networks/plain/calcite.npz")
    text = script("docs/examples/robust_design.py", network, "--draws", "100000")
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
    folder = [shared(data)] if data == "battery" else []
    plot = tmp_path / "plot.png"
    slopes = re.search(
        r"slope +(\S+) +(\S+)", script("docs/examples/validation.py", *folder, "--plot", plot)
    )
    assert [float(slope) for slope in slopes.groups()] == pytest.approx([-0.5, -0.5], abs=0.1)
    assert plot.read_bytes().startswith(b"\x89PNG")
