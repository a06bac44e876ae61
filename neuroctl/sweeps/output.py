"""A sweep's CSV table, its figure, and the overview that the command line prints."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from neuroctl.base.files import as_text, staged, write_text
from neuroctl.reporting.canvas import COLOURS, label, panels, plain_ticks, png
from neuroctl.reporting.tables import Table, cell, table

_MOST_ROWS = 60
_MOST_PANELS = 3
_MOST_REMARKS = 5


def write(rows: pd.DataFrame, keys: list[str], out: Path) -> None:
    safe = rows.astype(object).map(as_text).rename(columns=as_text)
    with staged(out) as stage:
        write_text(stage / "sweep.csv", safe.to_csv(index=False, lineterminator="\n"))
        (stage / "sweep.png").write_bytes(png(_figure(rows, keys)))


def overview(rows: pd.DataFrame, keys: list[str]) -> Table:
    lines = []
    groups = rows.groupby([*keys, "units"], sort=False)
    for names, group in list(groups)[:_MOST_ROWS]:
        good = group[group["status"] == "ok"]
        medians = [
            good[column].astype(float).median() if len(good) else None
            for column in ("spikes", "final_E_F", "observed_delta", "delta")
        ]
        lines.append([*names, f"{len(good)} of {len(group)}", *medians, int(good["violated"].eq(True).sum())])
    title = "Medians over the seeds" + (f" (the first {_MOST_ROWS} rows)" if len(groups) > _MOST_ROWS else "")
    return table(title, [*keys, "units", "ok", "spikes", "E_F (%)", "observed ‖F‖", "certified δ", "above δ"], lines)


def remarks(rows: pd.DataFrame, keys: list[str], column: str) -> list[str]:
    """Return the first few distinct texts of a column, each with the first point that has it."""
    distinct = rows[rows[column].fillna("") != ""].drop_duplicates(column)
    lines = [
        f"{', '.join(f'{key} = {row[key]}' for key in (*keys, 'seed'))}: {row[column]}"
        for _, row in distinct.head(_MOST_REMARKS).iterrows()
    ]
    if len(distinct) > len(lines):
        lines.append(f"and {len(distinct) - len(lines)} more, in sweep.csv")
    return lines


def _figure(rows: pd.DataFrame, keys: list[str]) -> Figure:
    """Error against spikes, and then against each key."""
    keys = keys[:_MOST_PANELS]
    figure, (axes,) = panels(1, 1 + len(keys), width=1.5 + 4.5 * (1 + len(keys)), height=4.0, sharey=True)
    controllers = list(dict.fromkeys(rows["units"]))
    for number, name in enumerate(controllers):
        runs = rows[rows["units"] == name]
        colour = COLOURS[name]
        good = runs[runs["status"] == "ok"]
        shift = 0.12 * (number - (len(controllers) - 1) / 2)
        spikes = good["spikes"].astype(float)
        observed = good["observed_delta"].astype(float)
        axes[0].plot(spikes, observed, "o", color=colour, alpha=0.7, label=f"observed, {name}")
        if good["delta"].notna().any():
            axes[0].plot(
                spikes, good["delta"].astype(float), "s", color=colour, fillstyle="none", label=f"certified δ, {name}"
            )
        for ax, key in zip(axes[1:], keys, strict=True):
            place = {value: k for k, value in enumerate(dict.fromkeys(rows[key]))}
            ax.plot(good[key].map(place) + shift, observed, "o", color=colour, alpha=0.7)
            failed = runs.loc[runs["status"] != "ok", key].map(place) + shift
            legend = f"failed, {name}" if len(failed) and ax is axes[1] else None
            ax.plot(
                failed, np.full(len(failed), 0.97), "x", color=colour, transform=ax.get_xaxis_transform(), label=legend
            )
            ticks = list(place.items())[:: -(-len(place) // 10)]
            ax.set_xticks([k for _, k in ticks], [label(cell(value), 10) for value, _ in ticks])
            ax.set(xlabel=label(key, 40), xlim=(-0.5, len(place) - 0.5))
    axes[0].set(xlabel="spikes spent", ylabel="‖F(y)‖ after the transient")
    good = rows[rows["status"] == "ok"]
    if (good["observed_delta"] > 0).any():
        axes[0].set(yscale="log", xscale="log" if (good["spikes"] > 0).all() else "linear")
        axes[0].margins(0.12)
        plain_ticks(axes[0].xaxis)
        plain_ticks(axes[0].yaxis)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure
