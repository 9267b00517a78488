"""What --plot keeps of the results. Rows are gathered in bins, so memory stays bounded."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array
from .._results.report import NONLINEAR
from .output import ResultBlocks, as_texts

_MOST_BINS = 400


class Shares(NamedTuple):
    """One chart of the parts of a variance. Each series is (parts, outputs), in per cent."""

    title: str
    series: list[Array]
    names: Sequence[str]


class Summary:
    """For each bin of rows and each output, the least and the largest of each quantity."""

    def __init__(self, count: int, q: int) -> None:
        self.count = count
        self.bins = min(count, _MOST_BINS)
        self.least, self.largest = (
            {x: np.full((self.bins, q), np.nan) for x in ("mean", "std", "low", "high")}
            for _ in range(2)
        )
        self.outside = np.full(self.bins, np.nan)  # the largest probability of crossing a limit
        self.labels: dict[int, str] = {}  # the first kept cell of each bin
        self._sums: dict[str, Array] = {}
        self._counts: dict[str, Array] = {}

    def _add_parts(self, name: str, parts: Array) -> None:
        known = np.isfinite(parts).all(axis=1, keepdims=True)
        self._sums[name] = self._sums.get(name, 0) + np.where(known, parts, 0).sum(axis=0)
        self._counts[name] = self._counts.get(name, 0) + known.sum(axis=0)

    @np.errstate(all="ignore")
    def _add(self, start: int, arrays: Mapping[str, Array], labels: Sequence[Any]) -> None:
        mean = arrays["mean"]
        std = np.sqrt(var := np.linalg.diagonal(arrays["cov"]))
        bins = (start + np.arange(len(mean))) * self.bins // self.count
        own, firsts = np.unique(bins, return_index=True)
        given = {"std": std, "low": mean - std, "high": mean + std, **arrays}
        for name in self.least:
            x = np.where(np.isfinite(given[name]), given[name], np.nan)
            for extreme, kept in ((np.fmin, self.least[name]), (np.fmax, self.largest[name])):
                kept[own] = extreme(kept[own], extreme.reduceat(x, firsts))
        if "outside" in arrays:
            largest = np.fmax.reduceat(arrays["outside"], firsts)
            self.outside[own] = np.fmax(self.outside[own], largest)
        for n, first in zip(own, firsts, strict=True) if labels else ():
            self.labels.setdefault(int(n), as_texts(labels[0][first : first + 1])[0])
        for name in arrays.keys() & {"contribution", "effects"}:
            parts = np.concatenate([arrays[name], arrays["nonlinear"][:, None]], axis=1)
            self._add_parts(name, parts / var[:, None])
        for name in arrays.keys() & {"first_order", "total_order"}:
            self._add_parts(name, arrays[name])

    def watching(self, results: ResultBlocks) -> ResultBlocks:
        start = 0
        for arrays, labels in results:
            self._add(start, arrays, labels)
            start += len(arrays["mean"])
            yield arrays, labels

    @np.errstate(all="ignore")
    def shares(self, inputs: Sequence[str], effects: Sequence[str]) -> Iterator[Shares]:
        """Yield each chart of parts. If there are effects, the Sobol indices are theirs."""
        means = {name: 100 * x / self._counts[name] for name, x in self._sums.items()}
        if "effects" in means:
            yield Shares("budget by effect", [means["effects"]], [*effects, NONLINEAR])
        if "contribution" in means and np.isfinite(means["contribution"]).any():
            title = "budget by input" if effects else "budget"
            yield Shares(title, [means["contribution"]], [*inputs, NONLINEAR])
        if "first_order" in means:
            series = [means["total_order"], means["first_order"]]
            yield Shares("Sobol indices", series, effects or inputs)
