"""The paragraphs that the docstrings of several public calls share.

A line of a docstring that holds only `$name` is replaced by the paragraph of that name.
"""

import re
import textwrap
from typing import TypeVar

_Documented = TypeVar("_Documented")

_PARAGRAPHS = {
    "model": """
        model : MLP or callable
            A network, or any function from rows (N, m) to outputs (N,) or (N, q). A function is
            given many rows at once. They have the library, dtype and device of `mean`, and form a
            frame if `mean` is one.
    """,
    "mean": """
        mean : array_like or table, shape (..., m)
            The points, each with the measured values of the m inputs. Columns that have names are
            matched to the model's `input_names`. The leading axes of all arrays broadcast, so one
            uncertainty can serve all points.
    """,
    "uncertainty": """
        cov : array_like or table, shape (..., m, m), optional
            The covariance of the inputs. Give either this or `std`.
        std : float, str, array_like, dict or table, shape (..., m), optional
            The standard deviations of the inputs. One number serves all inputs, and ``"2%"`` means
            that fraction of each value. A list or a dictionary may hold both kinds.
        corr : array_like or table, shape (..., m, m), optional
            The correlations of the inputs, beside `std`. By default they are independent.
    """,
    "distribution": """
        distribution : str, SciPy distribution, list or dict, default "normal"
            The distribution of all inputs, or of each: "normal", "rectangular", "triangular",
            "arcsine", "lognormal", or any continuous distribution of SciPy's. `mean`, `std` and
            `corr` remain those of the inputs themselves. Without `std` and `cov`, a SciPy
            distribution keeps its own standard deviation.
    """,
    "effects": """
        effects : dict of str to Effect, optional
            Independent sources of uncertainty by their names, beside `cov` or `std`, or in their
            place.
    """,
    "domain": """
        domain : tuple or dict, optional
            The range in which the model is valid, as ``(low, high)`` by position or by name, or as
            a dictionary with such a pair for each input. One warning counts the points that have
            over 1 % of their probability outside it. It changes no number.
    """,
    "interval": """
        coverage : float, optional
            A probability, such as 0.95, for which to find a coverage interval. The standard error
            of its ends must come within ten tolerances.
        interval : {"symmetric", "shortest"}, default "symmetric"
            The symmetric interval leaves the same probability on either side. The position of the
            shortest one takes many more draws if the output is nearly symmetric.
    """,
    "draw_limits": """
        min_draws : int, optional
            The fewest draws for a point that is sampled. Raise it to look for rare events.
        max_draws : int, default 2**20
            The most draws for one point, rounded down to a multiple of 16. If any point stops
            there, the call warns once.
    """,
    "seed": """
        seed : int, default 0
            The seed of the draws, which are the same for all points.
    """,
    "kernel": """
        kernel : {"auto", "portable", "fused"}, default "auto"
            "portable" takes the code that runs on any array library. "fused" takes a compiled
            kernel, and raises if there is none for these arrays. "auto" takes the faster one.
    """,
    "check": """
        check : bool, default True
            Whether to test that the uncertainty is valid. Without the test, an invalid one gives a
            meaningless result.
    """,
    "progress": """
        progress : bool, default False
            Whether to show a progress bar, which needs tqdm.
    """,
    "invalid": """
        ValueError
            If the shapes or the names do not fit the model, or if the uncertainty is missing or is
            not valid. Under JAX's or PyTorch's tracing an invalid point gets NaN instead.
    """,
    "mixed": """
        TypeError
            If the arrays are from different libraries, or are not real numbers.
    """,
    "not_converged": """
        RuntimeWarning
            Once, with the cause, if any point has not converged.
    """,
    "paper": """
        Thompson and McCrory (2026). Uncertainty propagation through trained multi-layer
        perceptrons: Exact analytical results. Theorems 2 and 3.
    """,
    "supplement": """
        JCGM 101:2008. Evaluation of measurement data: Supplement 1 to the GUM. Propagation of
        distributions using a Monte Carlo method. Clauses 6.4 and 7.
    """,
}


def _paragraph(line: re.Match[str]) -> str:
    text = textwrap.dedent(_PARAGRAPHS[line["name"]]).strip()
    return textwrap.indent(text, line["indent"])


def with_shared_docs(function: _Documented) -> _Documented:
    """Fill in the shared paragraphs of a docstring."""
    if function.__doc__:  # Under python -OO there is none.
        function.__doc__ = re.sub(
            r"(?m)^(?P<indent> *)\$(?P<name>\w+)$", _paragraph, function.__doc__
        )
    return function
