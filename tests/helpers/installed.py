"""Runs the README's example on the installed package. It needs nothing else, as a wheel's test may.

python installed.py README.md fused    (or portable, where no kernel is expected)
"""

import doctest
import importlib.resources
import math
import sys
import warnings
from pathlib import Path

import rectigauss as rg
from rectigauss._engines.cuda import module

readme, kernel = sys.argv[1:]
text = Path(readme).read_text("utf-8").replace("```", "\n")
example = doctest.DocTestParser().get_doctest(text, {}, readme, readme, 0)
result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
assert result.attempted
assert not result.failed

model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
with warnings.catch_warnings(record=True, action="always") as notices:
    out = rg.propagate(model, [[0.0]] * 10**5, std=1, kernel=kernel.replace("portable", "auto"))
assert abs(out.var - (1 - 2 / math.pi)).max() < 1e-14
assert len(notices) == (kernel == "portable")
assert "__global__" in module.source()
assert importlib.resources.files(rg).joinpath("py.typed").is_file()
print(f"rectigauss works, with the {kernel} kernel")
