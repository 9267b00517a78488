"""A plugin that skips the tests which need a library that this Python has no build of.

The variable EXPECTED_ABSENT lists those libraries by the names under which they are imported.
The absence of any other library is still a failure in CI.

Other helpers import this module before pytest does, so it says PYTEST_DONT_REWRITE.
"""

import os

import pytest


def skip_if_expected(error):
    """Skip the test if this error, or one that led to it, is the absence of a listed library."""
    expected = os.environ.get("EXPECTED_ABSENT", "").split()
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            library = (error.name or "").partition(".")[0]
            if library in expected:
                pytest.skip(f"{library} is not installed", allow_module_level=True)
        error = error.__cause__ or error.__context__


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            skip_if_expected(error)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        skip_if_expected(error)
        raise
