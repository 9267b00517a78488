"""A plugin that leaves the long tests out by default, and ends a run in a few plain lines."""

import collections

import pytest

_MOST_REASONS = 8


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that are marked slow")


def _is_short(config):
    """An expression of markers, or a test that is named, is a choice of its own."""
    named = any("::" in argument for argument in config.args)
    return not (config.option.long or config.option.markexpr or named)


def pytest_collection_modifyitems(config, items):
    if _is_short(config):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]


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
