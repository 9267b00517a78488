"""A plugin that chooses which cases of the tests to run, and ends a run in a few plain lines.

A test with several parameters has a case for every combination of their values, and most of those
repeat what another shows. By default we keep enough for every pair of values to meet, which is
known as all-pairs testing. The choice is the same in every run.
"""

import collections
import itertools

import pytest

from exhaustive import is_exhaustive

_MOST_REASONS = 8


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that are marked slow")
    parser.addoption(
        "--cases",
        choices=["values", "pairs", "all"],
        default="pairs",
        help="cover each value of a test's parameters, each pair of them, or all combinations",
    )


def _names_a_test(config):
    return any("::" in argument for argument in config.args)


def _is_short(config):
    """An expression of markers, or a test that is named, is a choice of its own."""
    return not (config.option.long or config.option.markexpr or _names_a_test(config))


def _values(item):
    """Return a key for the value of each parameter. Those in one `parametrize` count as one."""
    left = dict(item.callspec.params) if hasattr(item, "callspec") else {}
    groups = []
    for mark in item.iter_markers("parametrize"):
        names = mark.args[0]
        names = names.replace(",", " ").split() if isinstance(names, str) else names
        groups.append((*names, *(id(left.pop(name)) for name in names)))
    return groups + [(name, id(value)) for name, value in left.items()]


def covering(cases, strength):
    """Return the places of some cases, among which any `strength` values that ever meet do so.

    We take the case that adds most, again and again. Ties go to the first in a fixed shuffle, so
    that not every test leans on the first value of a parameter.
    """
    wanted = [set(itertools.combinations(x, min(strength, len(x)))) for x in cases]
    order = sorted(range(len(cases)), key=lambda n: n * 0.6180339887 % 1)
    kept = []
    while wanted[best := max(order, key=lambda n: len(wanted[n]))]:
        kept.append(best)
        covered = set(wanted[best])
        for combinations in wanted:
            combinations -= covered
    return kept


def _thinned(items, strength):
    # A case that this machine may skip, for want of a GPU or of AVX-512, stands for no other.
    groups = collections.defaultdict(list)
    for item in items:
        marks = [bool(item.get_closest_marker(name)) for name in ("gpu", "skip")]
        groups[item.nodeid.partition("[")[0], "avx512" in item.name, *marks].append(item)
    return {
        group[n] for group in groups.values() for n in covering([*map(_values, group)], strength)
    }


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    kept = {x for x in items if not (_is_short(config) and x.get_closest_marker("slow"))}
    if config.option.cases != "all" and not _names_a_test(config):
        usual = [x for x in items if x in kept and not is_exhaustive(x)]
        kept = _thinned(usual, strength=1 if config.option.cases == "values" else 2)
    config.hook.pytest_deselected(items=[x for x in items if x not in kept])
    items[:] = [x for x in items if x in kept]


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    reasons = collections.Counter(
        report.longrepr[2].removeprefix("Skipped: ")
        for report in terminalreporter.stats.get("skipped", ())
    )
    lines = [f"{count:5} skipped: {reason}" for reason, count in reasons.most_common(_MOST_REASONS)]
    if more := len(reasons) - len(lines):
        lines.append(f"      and some for {more} more reasons, which -rs lists")
    if reasons:
        lines.append("A skip is no fault: that test needs something that this machine lacks.")
    if _is_short(config):
        lines.append("The long tests were left out. Add --long to run them too.")
    if lines:
        terminalreporter.section("summary")
        terminalreporter.write_line("\n".join(lines))
