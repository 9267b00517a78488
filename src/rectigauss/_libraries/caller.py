"""Warnings that point at the caller's own line, however deep in the package they arise."""

import sys
import traceback
import warnings


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    # The outermost of our frames counts, since other libraries' decorators lie between them.
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    own = (n for n, (x, _) in frames if x.f_globals.get("__name__", "").startswith("rectigauss."))
    warnings.warn(message, category, stacklevel=max(own) + 1)
