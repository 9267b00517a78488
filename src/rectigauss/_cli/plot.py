"""The figure of --plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._core.ops import Array
from .._libraries.extras import require
from .summary import Summary

# Up to this many rows are drawn one by one, and up to this many are named.
_MOST_BARS = 60
_MOST_NAMES = 12
_MOST_PANELS = 24  # More outputs than this are drawn side by side, as a spectrum is.
_MOST_PARTS = 8
_CURVES = 4
_DARK = "#1f5f99"
_LIGHT = "#a9c9e6"
_LIMIT = {"color": "#b5392b", "linestyle": "--", "linewidth": 1}
_LEAST_PROBABILITY = 1e-9
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "legend.frameon": False,
}


def format_of(path: Path) -> str:
    require("matplotlib", "plot", "--plot")
    if (kind := path.suffix.lower()[1:]) not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise ValueError(f"{path}: the name of a plot must end in .png, .pdf, .svg, .eps or .jpg")
    return kind


def _short(text: str, most: int = 22) -> str:
    return text if len(text) <= most else text[: most // 2 - 1] + "…" + text[-most // 2 :]


def _draw_map(axes: Any, title: str, values: Array, extent: Any) -> None:
    image = axes.imshow(values, aspect="auto", interpolation="nearest", extent=extent)
    axes.figure.colorbar(image, cax=axes.inset_axes([1.02, 0, 0.02, 1]))
    axes.set_title(title)


class Plot:
    def __init__(
        self,
        summary: Summary,
        outputs: Sequence[str],
        inputs: Sequence[str],
        effects: Sequence[str],
        kept: Sequence[str],
        coverage: float | None,
        limits: Mapping[str, Array],
    ) -> None:
        self._limits = limits
        self._summary = summary
        self._outputs = outputs
        self._step = summary.count / summary.bins
        self._rows = (np.arange(summary.bins) + 0.5) * self._step + 0.5
        self._row_title = kept[0] if kept else "row"
        self._band = f"with {100 * coverage:g} % interval" if coverage else "± std"
        self._shares = list(summary.shares(inputs, effects))

    def _row_name(self, n: int) -> str:
        return _short(self._summary.labels.get(n, str(math.ceil(n * self._step) + 1)))

    def _mark_rows(self, axis: Any, named: bool = True) -> None:
        summary = self._summary
        if summary.labels or summary.count <= _MOST_NAMES:
            count = summary.count if summary.count <= _MOST_NAMES else 5
            shown = np.linspace(0, summary.bins - 1, count).round().astype(int)
            names = [self._row_name(n) for n in shown.tolist()]
            slanted = axis.axis_name == "x" and sum(map(len, names)) > 30
            style = dict(rotation=30, ha="right", rotation_mode="anchor") if slanted else {}
            axis.set_ticks(self._rows[shown], names, **style)
        else:
            axis.get_major_locator().set_params(nbins=4, integer=True)
        axis.set_label_text(self._row_title * named)
        axis.set_tick_params(label1On=named)

    def _draw_range(self, axes: Any, low: Array, high: Array, colour: str) -> None:
        """Fill a range for each bin. A dark one gets an outline, so that a thin one shows."""
        edges = np.c_[self._rows - self._step / 2, self._rows + self._step / 2].ravel()
        low, high = np.repeat([low, high], 2, axis=1)
        axes.fill_between(edges, low, high, color=colour, linewidth=0.8 * (colour == _DARK))

    def _largest_parts(self, axes: Any, sizes: Array, names: Sequence[str]) -> Array:
        shown = np.argsort(-np.nan_to_num(sizes), kind="stable")[:_MOST_PARTS]
        axes.set_yticks(range(len(shown)), [_short(names[n]) for n in shown])
        return shown

    def _draw_output(self, panels: Sequence[Any], n: int, lowest: bool) -> None:
        least = {name: x[:, n] for name, x in self._summary.least.items()}
        largest = {name: x[:, n] for name, x in self._summary.largest.items()}
        values, stds = panels[:2]
        name = _short(self._outputs[n], 30)
        if self._summary.count <= _MOST_BARS:
            values.vlines(self._rows, least["low"], least["high"], color=_LIGHT, linewidth=4)
            for axes, key in ((values, "mean"), (stds, "std")):
                axes.plot(self._rows, least[key], "o", color=_DARK, markersize=3.5, clip_on=False)
        else:
            self._draw_range(values, least["low"], largest["high"], _LIGHT)
            self._draw_range(values, least["mean"], largest["mean"], _DARK)
            self._draw_range(stds, least["std"], largest["std"], _DARK)
        for limit in (x[n] for x in self._limits.values() if np.isfinite(x[n])):
            values.axhline(limit, gid="limit", **_LIMIT)
        values.set_title(f"{name}: mean {self._band}")
        stds.set_title(f"{name}: std")
        stds.set_ylim(0, 1.05 * np.fmax.reduce(largest["std"], initial=0) or 1)
        for axes in (values, stds):
            axes.set_xlim(0.5, self._summary.count + 0.5)
            self._mark_rows(axes.xaxis, lowest)
        for axes, (title, series, names) in zip(panels[2:], self._shares, strict=True):
            shown = self._largest_parts(axes, abs(series[0][:, n]), names)
            for x, colour, height in zip(
                series, (_LIGHT, _DARK)[-len(series) :], (0.8, 0.45), strict=False
            ):
                axes.barh(range(len(shown)), x[shown, n], height, color=colour)
            axes.invert_yaxis()
            axes.set_xlabel("% of the variance" * lowest)
            axes.set_title(f"{name}: {title}")

    def _draw_probability(self, axes: Any) -> None:
        shown = np.maximum(self._summary.outside, _LEAST_PROBABILITY)
        axes.plot(self._rows, shown, "o", color=_DARK, markersize=3.5, clip_on=False)
        axes.set_yscale("log")
        axes.set_yticks([1e-9, 1e-6, 1e-3, 1], ["1e-9", "1e-6", "0.001", "1"])
        axes.minorticks_off()
        axes.set_ylim(_LEAST_PROBABILITY, 1)
        axes.set_xlim(0.5, self._summary.count + 0.5)
        axes.set_title("probability outside the limits")
        self._mark_rows(axes.xaxis)

    def _sized(self, figure: Any, width: float, height: float) -> Any:
        """Size the figure, and return its part for the outputs. The probability goes below."""
        below = 2.4 if self._limits else 0
        figure.set_size_inches(width, height + below)
        if not below:
            return figure
        outputs, probability = figure.subfigures(2, height_ratios=[height, below])
        self._draw_probability(probability.subplots())
        return outputs

    def _draw_panels(self, figure: Any) -> None:
        q = len(self._outputs)
        each = 2 + len(self._shares)
        across = 1 if q <= 6 else 2
        down = math.ceil(q / across)
        figure = self._sized(figure, across * (1 + 3.2 * each), 1.4 + 2 * down)
        ratios = [1.4, *[1] * (each - 1)] * across
        grid = figure.subplots(down, across * each, squeeze=False, width_ratios=ratios)
        for n, panels in enumerate(grid.reshape(-1, each)[:q]):
            self._draw_output(panels, n, lowest=n + across >= q)
        for axes in grid.flat[q * each :]:
            axes.remove()

    def _draw_curves(self, axes: Any) -> None:
        """Draw a few of the rows as curves along the outputs."""
        least = self._summary.least
        largest = self._summary.largest
        at = range(len(self._outputs))
        axes.set_title(f"mean {self._band}")
        for limit in self._limits.values():
            shown = np.where(np.isfinite(limit), limit, np.nan)
            axes.plot(at, shown, marker="_", gid="limit", **_LIMIT)
        if not len(known := np.flatnonzero(np.isfinite(least["mean"]).any(axis=1))):
            return
        shown = known[np.linspace(0, len(known) - 1, min(_CURVES, len(known))).astype(int)]
        for k, n in enumerate(shown.tolist()):
            colour = f"C{k}"
            label = "from " * (self._step > 1) + self._row_name(n)
            axes.fill_between(at, least["low"][n], largest["high"][n], fc=colour, alpha=0.3)
            axes.fill_between(at, least["mean"][n], largest["mean"][n], color=colour, label=label)
        axes.legend(title=self._row_title, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)

    def _draw_spectra(self, figure: Any) -> None:
        summary = self._summary
        q = len(self._outputs)
        figure = self._sized(figure, 9, 2.8 * (2 + len(self._shares)))
        curves, stds, *shares = panels = figure.subplots(2 + len(self._shares), sharex=True)
        self._draw_curves(curves)
        extent = -0.5, q - 0.5, summary.count + 0.5, 0.5
        _draw_map(stds, "std", summary.largest["std"], extent)
        self._mark_rows(stds.yaxis)
        for axes, (title, (x, *rest), names) in zip(shares, self._shares, strict=True):
            shown = self._largest_parts(axes, np.fmax.reduce(abs(x), axis=1), names)
            _draw_map(axes, f"{'total ' * len(rest)}{title}: % of the variance", x[shown], None)
        ticks = np.linspace(0, q - 1, 7).round().astype(int)
        panels[-1].set_xticks(ticks, [_short(self._outputs[n], 14) for n in ticks])
        panels[-1].set_xlabel("output")

    def _caption(self, panels: bool) -> str:
        counts = [len(x.names) for x in self._shares]
        sentences = {
            f"Each step spans the range of about {round(self._step):,} rows.": self._step > 1,
            "Dashed: the limits. A probability under 1e-9 is drawn at 1e-9.": self._limits,
            "Parts of the variance are averaged over the rows.": counts,
            f"The {_MOST_PARTS} largest are shown.": max(counts, default=0) > _MOST_PARTS,
            "Light: total order. Dark: first order.": panels
            and any(x.series[1:] for x in self._shares),
        }
        return " ".join(text for text, holds in sentences.items() if holds)

    def save(self, file: IO[bytes], kind: str) -> None:
        import matplotlib
        from matplotlib.figure import Figure

        with matplotlib.rc_context(_STYLE):
            figure = Figure(layout="constrained")
            panels = len(self._outputs) <= _MOST_PANELS
            (self._draw_panels if panels else self._draw_spectra)(figure)
            if caption := self._caption(panels):
                figure.supxlabel(caption, fontsize=8, color="0.35")
            figure.savefig(file, format=kind, dpi=120)
