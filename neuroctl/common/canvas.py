"""What all figures share. They are drawn without pyplot, so no global state changes."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullLocator

from neuroctl.common.files import printable

COLOURS = {"analogue": "#555555", "lif": "#0072B2", "coupled": "#D55E00", "recurrent": "#009E73"}
TITLES = {"analogue": "Analogue", "lif": "LIF units", "coupled": "Coupled units", "recurrent": "Recurrent network"}
# Up to this many agents are named one by one.
FEW = 10


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(
    rows: int = 1, columns: int = 1, *, width: float = 10.0, height: float = 3.4, **keywords: Any
) -> tuple[Figure, Any]:
    figure = _NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **keywords)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25, linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def label(text: str, most: int = 24) -> str:
    """Return a user's text so that Matplotlib shows it as it is: no mathematics, no hidden legend entry."""
    text = printable(text)
    text = text if len(text) <= most else text[: most // 2 - 1] + "…" + text[-(most // 2) :]
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def plain_ticks(axis: Any) -> None:
    """Label a log axis with a few plain numbers; powers of ten overlap on a narrow one."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < 100 * low:
        axis.set_major_locator(MaxNLocator(5) if high < 4 * low else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_locator(NullLocator())


def agent_colours(count: int) -> np.ndarray:
    return colormaps["tab10"](np.arange(count)) if count <= FEW else colormaps["viridis"](np.linspace(0, 0.95, count))


def drawable(values: np.ndarray) -> np.ndarray:
    """Blank out what a diverged run leaves, which would overflow the axes."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks, or a log axis with no data
        for ax in figure.axes:
            for axis in (ax.xaxis, ax.yaxis):
                if isinstance(axis.get_major_formatter(), LogFormatter):
                    # Matplotlib sets powers of ten as mathematics, which takes longer than the rest of a figure.
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_locator(NullLocator())
                    plain_ticks(axis)
        # Unlike savefig, this lays the figure out and draws it in one pass.
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
