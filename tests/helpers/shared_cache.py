"""A cache of reference values, which the test processes of one CI run share.

The values take minutes in all, and each step of CI would compute them again. `.ci/run` names a new
folder in TRUTH_FOLDER, so no value outlives the code that made it.
"""

import functools
import hashlib
import os
import pickle
from pathlib import Path


def shared_cache(function):
    """Cache as `functools.cache` does, and also in TRUTH_FOLDER if that is set.

    The `repr` of each argument must state it exactly, as that of a number or a string does.
    """

    @functools.cache
    @functools.wraps(function)
    def cached(*arguments):
        if not (folder := os.environ.get("TRUTH_FOLDER")):
            return function(*arguments)
        call = repr((function.__module__, function.__name__, arguments))
        path = Path(folder, hashlib.sha256(call.encode()).hexdigest())
        if not path.exists():
            draft = path.with_suffix(f".{os.getpid()}")  # No other process sees half a file.
            draft.write_bytes(pickle.dumps(function(*arguments), protocol=4))
            draft.replace(path)
        return pickle.loads(path.read_bytes())

    return cached
