"""A sweep's CSV table, its figure, and the overview that the command line prints."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuroctl.common.canvas import COLOURS, label, panels, plain_ticks, png
from neuroctl.common.files import as_text, staged, write_text
from neuroctl.common.markup import TextTable, cell, table

_MOST_ROWS = 60
_MOST_PANELS = 3
_MOST_REMARKS = 5
_MOST_TICKS = 10


def write(rows: pd.DataFrame, keys: list[str], out: Path) -> None:
    """Write sweep.csv and sweep.png into `out`. Each row is one run, and `keys` names the swept settings."""
    # Cells and headings are escaped, or a spreadsheet could run them as formulas.
    safe = rows.astype(object).map(as_text).rename(columns=as_text)
    with staged(out) as stage:
        write_text(stage / "sweep.csv", safe.to_csv(index=False, lineterminator="\n"))
        (stage / "sweep.png").write_bytes(png(_figure(rows, keys)))


def overview(rows: pd.DataFrame, keys: list[str]) -> TextTable:
    """Return the medians over the seeds, for each point of the sweep and each kind of unit."""
    lines = []
    groups = rows.groupby([*keys, "units"], sort=False)
    for names, group in list(groups)[:_MOST_ROWS]:
        good = group[group["status"] == "ok"]
        medians = [
            good[column].astype(float).median() if len(good) else None
            for column in ("spikes", "final_E_F", "observed_delta", "delta")
        ]
        above_bound = int(good["violated"].eq(True).sum())
        lines.append([*names, f"{len(good)} of {len(group)}", *medians, above_bound])
    title = "Medians over the seeds"
    if len(groups) > _MOST_ROWS:
        title += f" (the first {_MOST_ROWS} rows)"
    return table(title, [*keys, "units", "ok", "spikes", "E_F (%)", "observed ‖F‖", "certified δ", "above δ"], lines)


def remarks(rows: pd.DataFrame, keys: list[str], column: str) -> list[str]:
    """Return the first few distinct texts of a column, each with the first point that has it."""
    has_text = rows[column].fillna("") != ""
    distinct = rows[has_text].drop_duplicates(column)
    lines = []
    for _, row in distinct.head(_MOST_REMARKS).iterrows():
        point = ", ".join(f"{key} = {row[key]}" for key in (*keys, "seed"))
        lines.append(f"{point}: {row[column]}")
    if len(distinct) > len(lines):
        lines.append(f"and {len(distinct) - len(lines)} more, in sweep.csv")
    return lines


def _figure(rows: pd.DataFrame, keys: list[str]) -> Figure:
    """Error against spikes, and then against each key."""
    keys = keys[:_MOST_PANELS]
    columns = 1 + len(keys)
    figure, (axes,) = panels(1, columns, width=1.5 + 4.5 * columns, height=4.0, sharey=True)
    _plot_against_spikes(axes[0], rows)
    for ax, key in zip(axes[1:], keys, strict=True):
        # The panels share one legend, which should list the failures once.
        _plot_against_key(ax, rows, key, label_failures=ax is axes[1])
    _scale_axes(axes[0], rows)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def _plot_against_spikes(ax: Axes, rows: pd.DataFrame) -> None:
    for name in dict.fromkeys(rows["units"]):
        runs = rows[rows["units"] == name]
        good = runs[runs["status"] == "ok"]
        colour = COLOURS[name]
        spikes = good["spikes"].astype(float)
        observed = good["observed_delta"].astype(float)
        ax.plot(spikes, observed, "o", color=colour, alpha=0.7, label=f"observed, {name}")
        if good["delta"].notna().any():
            certified = good["delta"].astype(float)
            ax.plot(spikes, certified, "s", color=colour, fillstyle="none", label=f"certified δ, {name}")
    ax.set(xlabel="spikes spent", ylabel="‖F(y)‖ after the transient")


def _plot_against_key(ax: Axes, rows: pd.DataFrame, key: str, label_failures: bool) -> None:
    """The key's values are spaced evenly, since they need not be numbers."""
    positions = {value: k for k, value in enumerate(dict.fromkeys(rows[key]))}
    controllers = list(dict.fromkeys(rows["units"]))
    for number, name in enumerate(controllers):
        runs = rows[rows["units"] == name]
        good = runs[runs["status"] == "ok"]
        colour = COLOURS[name]
        shift = 0.12 * (number - (len(controllers) - 1) / 2)  # side by side, so that none hides another
        observed = good["observed_delta"].astype(float)
        ax.plot(good[key].map(positions) + shift, observed, "o", color=colour, alpha=0.7)

        # A failed run has no error to show, so it is marked along the top edge.
        failed = runs.loc[runs["status"] != "ok", key].map(positions) + shift
        top_edge = np.full(len(failed), 0.97)
        legend = f"failed, {name}" if len(failed) and label_failures else None
        ax.plot(failed, top_edge, "x", color=colour, transform=ax.get_xaxis_transform(), label=legend)

        stride = math.ceil(len(positions) / _MOST_TICKS)
        ticks = list(positions.items())[::stride]
        ax.set_xticks([k for _, k in ticks], [label(cell(value), 10) for value, _ in ticks])
        ax.set(xlabel=label(key, 40), xlim=(-0.5, len(positions) - 0.5))


def _scale_axes(ax: Axes, rows: pd.DataFrame) -> None:
    """Use logarithmic axes where the values allow it."""
    good = rows[rows["status"] == "ok"]
    if (good["observed_delta"] > 0).any():
        ax.set(yscale="log", xscale="log" if (good["spikes"] > 0).all() else "linear")
        ax.margins(0.12)
        plain_ticks(ax.xaxis)
        plain_ticks(ax.yaxis)
