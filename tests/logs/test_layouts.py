"""One log, laid out as loggers and people lay it out. Each layout must give the same numbers."""

import datetime
import json
import tomllib
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter
from support import SHARED, needs_shared, single

import neuroctl
from neuroctl import InputError, Log, NeuroctlWarning, read_log
from neuroctl.logs.readers import opening as containers
from neuroctl.logs.readers.read import read_by_names

H, ROWS = 0.02, 240
T = H * np.arange(ROWS)
U = np.repeat(np.random.default_rng(0).uniform(-1, 1, ROWS // 8), 8).round(3)
Y = (lfilter([0, 0.2], [1, -0.85], U) + 1e-3 * np.random.default_rng(1).normal(size=ROWS)).round(5)
TABLE = list(zip(T.round(9).tolist(), U.tolist(), Y.tolist(), strict=True))
SIGNALS = {"inputs": "u", "outputs": "y"}


def lines(path, *parts):
    path.write_text("".join(f"{line}\n" for part in parts for line in ([part] if isinstance(part, str) else part)))
    return path


def messages(path):
    rows = (row for t, u, y in TABLE for row in (f"{1.7e9 + t:.6f},,{y},", f"{1.7e9 + t + 4e-4:.6f},{u},,"))
    return lines(path, "stamp,u,y,battery", "1699999999.0,,,12.1", rows), {"time": "stamp"}


def readings(path):
    rows = (row for t, u, y in TABLE for row in (f"{t},y,{y}", f"{t + 1e-3:.3f},u,{u}"))
    return lines(path, "time,signal,value", rows), {"time": "time"}


def side_by_side(path):
    """The input is logged only when it changes."""
    left = [f"{t},{u}" for t, u, _ in TABLE[::8]] + [","] * ROWS
    return lines(path, "t_u,u,t_y,y", (f"{a},{t},{y}" for a, (t, _, y) in zip(left, TABLE, strict=False))), {
        "time": ["t_u", "t_y"]
    }


def topics(path):
    start = 1_700_000_000_000_000_000
    first = lines(
        path, "ns,u", f"{start - 20_000_000},0", (f"{start + round(t * 1e9) - 300_000},{u}" for t, u, _ in TABLE)
    )
    second = lines(path.with_name("other"), "ns,y", (f"{start + round(t * 1e9)},{y}" for t, _, y in TABLE))
    return [first, second], {"time": "ns"}


def monitor(path, row="u:{u}, y:{y}", first="starting"):
    rows = (f"10:00:{t:06.3f} -> " + row.format(u=u, y=y) for t, u, y in TABLE)
    return lines(path, f"09:59:58.000 -> {first}", rows), {}


def scope(path, counted=True):
    rows = (f"{f'{k},' * counted}{u:e},{y:e}," for k, (_, u, y) in enumerate(TABLE))
    return lines(
        path, "X," * counted + "u,y,Start,Increment,", "Sequence," * counted + f"Volt,Volt,-1.0e+00,{H:e}", rows
    ), {}


def labview(path, mark=".", segments=1, timed=False):
    parts = ["LabVIEW Measurement\t", "Separator\tTab", f"Decimal_Separator\t{mark}", "***End_of_Header***\t", "\t"]
    for rows in np.split(np.array(TABLE), segments):
        numbers = [
            f"X0\t{rows[0, 0]:E}\t{rows[0, 0]:E}",
            f"Delta_X\t{H}\t{H}",
            "***End_of_Header***",
            "X_Value\tu\ty\tComment",
        ]
        numbers += [f"{f'{t:f}' * timed}\t{u:f}\t{y:f}" for t, u, y in rows]
        parts += ["Channels\t2\t", *(line.replace(".", mark) for line in numbers), "\t"]
    return lines(path, parts), {}


def matlab(path, content, **keys):
    savemat(path.with_suffix(".mat"), content, do_compression=True)
    return path.with_suffix(".mat"), keys


def with_time(t, values):
    return {"time": t, "signals": {"values": values, "label": ""}}


def version_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"log/u": U, "log/y": Y, "log/Ts": [H]}.items():
            file.create_dataset(name, data=np.atleast_2d(values)).attrs["MATLAB_class"] = np.bytes_("double")
        file["elsewhere"] = h5py.ExternalLink("missing.h5", "/u")
    return path, {}


def workbook(path, stamp=float, cell=float):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the rig"])
    sheet = book.create_sheet("Run 1")
    for row in [
        ["Step test, 2 kW"],
        [],
        [None, "Time", "U", "Y"],
        *([None, stamp(t), cell(u), cell(y)] for t, u, y in TABLE),
    ]:
        sheet.append(row)
    book.save(path)
    return path, {"time": "time"}


def parquet(path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"u": U, "y": Y}, pd.date_range("2026-03-29", periods=ROWS, freq="20ms", tz="Europe/Oslo")).to_parquet(
        path
    )
    return path, {}


LAYOUTS = {
    "messages": messages,
    "readings": readings,
    "side by side": side_by_side,
    "topics": topics,
    "monitor": monitor,
    "monitor with tabs and units": lambda path: monitor(path, "u={u} V\ty={y}", "gain: 3"),
    "monitor of a table": lambda path: monitor(path, "{u},{y}", "u,y"),
    "json lines": lambda path: (
        lines(path, (json.dumps({"t": t, "u": u, "y": y}) for t, u, y in TABLE)),
        {"time": "t"},
    ),
    "scope": scope,
    "scope with no X": lambda path: scope(path, counted=False),
    "labview": labview,
    "labview in segments": lambda path: labview(path, ",", 3),
    "labview with times": lambda path: labview(path, ",", 2, timed=True),
    "simulink": lambda path: matlab(path, {"u": with_time(T[::8], U[::8]), "y": with_time(T, Y)}),
    "rows": lambda path: matlab(path, {"u": U, "y": np.vstack([U, Y]), "Ts": H}, outputs="y[2]"),
    "version 7.3": version_73,
    "workbook": workbook,
    "workbook of dates": lambda path: workbook(
        path, lambda t: datetime.datetime(2026, 1, 2) + datetime.timedelta(seconds=t)
    ),
    "workbook of text": lambda path: workbook(
        path, lambda t: datetime.timedelta(seconds=t), lambda v: f"{v}".replace(".", ",")
    ),
    "parquet": parquet,
}


def same(log, t=T, u=U, y=Y):
    np.testing.assert_allclose(np.c_[log.t, log.u, log.y], np.c_[t, u, y], rtol=0, atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_plain_log(tmp_path, layout):
    source, keys = LAYOUTS[layout](tmp_path / "log")
    same(read_log(source, **SIGNALS | keys))


@pytest.mark.parametrize("layout", sorted(set(LAYOUTS) - {"topics", "rows", "side by side"}))
def test_init_finds_the_columns(tmp_path, layout):
    (path,) = neuroctl.init(LAYOUTS[layout](tmp_path / "log.dat")[0], tmp_path / "elsewhere")
    assert "GUESS" in path.read_text()
    same(*neuroctl.load_scenario(path).agents[0].recorded_logs())


def test_init_takes_numbered_signals_together(tmp_path):
    table = {"time": T, "heater1": U, "heater2": U[::-1], "level1": Y, "level2": Y[::-1]}
    pd.DataFrame(table).to_csv(tmp_path / "two.csv", index=False)
    keys = tomllib.loads(neuroctl.init(tmp_path / "two.csv", tmp_path)[0].read_text())["agents"][0]["log"]
    assert (keys["inputs"], keys["outputs"]) == (["heater1", "heater2"], ["level1", "level2"])


def test_init_names_the_signals_that_it_leaves_out(tmp_path):
    pd.DataFrame({"time": T, "heater": U, "level": Y, "battery": Y[::-1]}).to_csv(tmp_path / "rig.csv", index=False)
    assert "# Not used: 'battery'." in neuroctl.init(tmp_path / "rig.csv", tmp_path)[0].read_text()


def batched(path, board_clock):
    """Rows are 20 ms apart, and the computer stamps them in batches, 33 ms apart."""
    rows = (
        f"10:00:{0.033 * (0.02 * k // 0.033):06.3f} -> " + f"t={1500 + 20 * k} " * board_clock + f"u={u} y={y}"
        for k, (_, u, y) in enumerate(TABLE)
    )
    return lines(path, rows)


@pytest.mark.parametrize("board_clock", [True, False])
def test_init_finds_the_true_step_behind_stamps_that_come_in_batches(tmp_path, board_clock):
    (path,) = neuroctl.init(batched(tmp_path / "monitor.txt", board_clock), tmp_path)
    (log,) = neuroctl.load_scenario(path).agents[0].recorded_logs()
    assert log.sample_time == pytest.approx(0.02, rel=0.03)
    assert ("NOT SURE: its times" in path.read_text()) != board_clock


def test_a_later_log_is_timed_by_its_own_clock_or_else_as_the_first_was(tmp_path):
    pd.DataFrame({"millis": 10 * np.arange(len(U)), "u": U, "y": Y}).to_csv(tmp_path / "later.csv", index=False)
    assert read_by_names(tmp_path / "later.csv", ["u"], ["y"], {"time": "t"}, 0.02).sample_time == pytest.approx(0.01)
    log = read_by_names(batched(tmp_path / "monitor.txt", False), ["u"], ["y"], {"sample_time": 0.02}, 0.02)
    assert (log.sample_time, "times are of no use" in log.warnings[0]) == (pytest.approx(0.02), True)


def test_init_keeps_hostile_names_as_text(tmp_path):
    names = ['u"]\\n[evil', "y # \x1b[0m"]
    pd.DataFrame({"t": T, names[0]: U, names[1]: Y}).to_csv(tmp_path / "a'b.csv", index=False)
    (path,) = neuroctl.init(tmp_path / "a'b.csv", tmp_path)
    keys = tomllib.loads(path.read_text())["agents"][0]["log"]
    assert keys == {"file": "a'b.csv", "time": "t", "time_unit": "s?", "inputs": names[:1], "outputs": names[1:]}


def test_a_join_holds_inputs_interpolates_measurements_and_says_so():
    fast = np.arange(0, 4.8, 0.007)
    log = read_log(
        [{"t": T + H / 4, "u": U}, {"t": T, "y": Y}, {"t": fast, "ramp": 3 * fast}], time="t", sensors="ramp", **SIGNALS
    )
    same(log, T[:-1], (0.25 * U[:-1] + 0.75 * U[1:]), Y[1:])
    np.testing.assert_allclose(log.x[:, 1], 3 * T[1:])
    joined = read_log([{"t": T, "u": U}, {"t": T + 1e-4, "y": Y}], time="t", **SIGNALS)
    assert any("joined in time" in line for line in neuroctl.design(single(joined)).choices)


def test_a_stream_of_inputs_that_falls_silent_is_not_held():
    heard = (np.arange(ROWS) < 100) | (np.arange(ROWS) >= 140)
    log = read_log([{"t": T[heard], "u": U[heard]}, {"t": T, "y": Y}], time="t", **SIGNALS)
    np.testing.assert_array_equal(np.isfinite(log.u[:, 0]), heard)


def test_files_that_cannot_be_joined_say_why(tmp_path):
    with pytest.raises(InputError, match="do not overlap in time"):
        read_log([{"t": T, "u": U}, {"t": T - 1000, "y": Y}], time="t", **SIGNALS)
    files = [tmp_path / f"{name}.csv" for name in ("motor", "gyro", "accel")]
    for path, name, values in zip(files, "uyy", (U, Y, -Y), strict=True):
        pd.DataFrame({"t": T, name: values}).to_csv(path, index=False)
    with pytest.raises(InputError, match='say which, as in "gyro:y"'):
        read_log(files, time="t", **SIGNALS)
    same(read_log(files, time="t", inputs="u", outputs="accel:y"), y=-Y)


@pytest.mark.parametrize("layout", ["version 7.3", "simulink", "parquet", "workbook"])
def test_a_file_that_unpacks_too_far_or_is_damaged_is_refused(tmp_path, monkeypatch, layout):
    path, keys = LAYOUTS[layout](tmp_path / "log")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="over the limit"):
        patch.setattr(containers, "_MAX_UNPACKED", 1000)
        patch.setattr(containers, "_MAX_WORKBOOK", 1000)
        read_log(path, **SIGNALS | keys)
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(InputError, match="cannot be read"):
        read_log(path, **SIGNALS | keys)


def test_other_archives_are_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match="save the log as .xlsx or CSV"):
        read_log(tmp_path / "log.ods", sample_time=H, **SIGNALS)


NAIVE = pd.date_range("2026-10-25 00:59:58", periods=ROWS, freq="20ms")
ZONED = NAIVE.tz_localize("UTC").tz_convert("Europe/Oslo")  # the clocks go back within it
STAMPS = {
    "zoned": ZONED,
    "zoned series": pd.Series(ZONED),
    "zoned frame": pd.DataFrame({"t": ZONED}),
    "objects": list(ZONED.to_pydatetime()),
    "milliseconds": NAIVE.as_unit("ms"),
    "numpy": NAIVE.to_numpy(),
    "durations": NAIVE - NAIVE[0],
    "timedeltas": [datetime.timedelta(seconds=t) for t in T],
    "clock times": (NAIVE - pd.Timedelta(hours=1)).time,
    "periods": NAIVE.to_period("ms"),
    "nullable": pd.Series(T, dtype="Float64"),
}


@pytest.mark.parametrize("kind", STAMPS)
def test_every_kind_of_stamp_is_read_in_seconds(kind):
    same(Log(t=STAMPS[kind], inputs=U, outputs=Y))
    frame = pd.DataFrame({"u": U, "y": Y, "t": STAMPS[kind]["t"] if kind == "zoned frame" else STAMPS[kind]})
    same(read_log(frame, time="t", **SIGNALS))
    same(read_log(frame.set_index("t"), time="t", **SIGNALS))


@pytest.mark.parametrize(
    "step", [pd.Timedelta("20ms"), np.timedelta64(20_000_000, "ns"), datetime.timedelta(seconds=H), NAIVE.freq]
)
def test_every_kind_of_duration_is_read_in_seconds(step):
    same(Log(sample_time=step, inputs=U, outputs=Y))
    same(read_log({"u": U, "y": Y}, sample_time=step, **SIGNALS))
    assert neuroctl.Hardware(tick=step).tick == H


def test_names_and_cells_as_pandas_and_numpy_give_them():
    frame = pd.DataFrame({"t": T, "u": U, "y": Y})
    for names in (frame.columns[2:], np.array(["y"]), iter("y"), {"y": 0}.keys(), np.array([3]), range(3, 4)):
        same(read_log(frame, time=frame.columns[0], inputs=np.int64(2), states=names))
    labelled = frame.set_axis([0, 1, 2], axis=1)
    same(read_log(labelled, time=labelled.columns[:1], inputs=labelled.columns[1:2], outputs=labelled.columns[2:]))
    with pytest.warns(NeuroctlWarning, match="count from 1"):
        read_log(labelled, sample_time=H, inputs=1, outputs=2)
    log = Log(
        t=T,
        inputs=np.ma.masked_equal(U, U[0]),
        states=frame[["y"]].astype("Float64").shift(),
        state_names=frame.columns[2:],
        input_names="volts",
    )
    assert (np.isnan(log.u).sum(), np.isnan(log.x).sum(), log.state_names, log.input_names) == (
        8,
        1,
        ("y",),
        ("volts",),
    )
    for wrong in ({"t": ZONED.as_unit("ns").asi8, "inputs": U}, {"t": T, "inputs": ZONED}):
        with pytest.raises(InputError, match="too large|real numbers"):
            Log(outputs=Y, **wrong)


PUBLISHED = {
    "plotjuggler.csv": ("/cmd/data", "/sensor/data", {"time": "__time"}),
    "topic_actuator.csv topic_sensor.csv": ("control[0]", "xyz[0]", {"time": "timestamp"}),
    "serial_monitor.txt": ("u", "y", {}),
    "scope.csv": ("CH1", "CH2", {"time": "X"}),
    "labview.lvm": ("u", "y", {"time": "X_Value"}),
    "simulink.mat": ("u.signals.values", "y.signals.values", {"time": "u.time"}),
    "rows.mat": ("u", "y[2]", {"sample_time": H}),
    "workspace.mat": ("u", "y", {"time": "time"}),
}


@needs_shared
@pytest.mark.filterwarnings("ignore:.*microseconds")
@pytest.mark.parametrize("files", PUBLISHED)
def test_a_loggers_file_gives_the_design_of_the_clean_one(files):
    (inputs, outputs, keys), folder = PUBLISHED[files], SHARED / "layouts"
    clean = read_log(folder / "clean.csv", time="time", **SIGNALS)
    log = read_log([folder / name for name in files.split()], inputs=inputs, outputs=outputs, **keys)
    same(log, clean.t, clean.u, clean.y)
    np.testing.assert_allclose(*(neuroctl.design(single(own)).agent().K for own in (log, clean)), rtol=1e-4)


def segmented(path, segments):
    """Each segment is its start in seconds, its channels' names, and its rows."""
    parts = ["LabVIEW Measurement\t", "Separator\tTab", "***End_of_Header***\t"]
    for start, names, rows in segments:
        keys = {"Samples": len(rows), "Date": "2024/03/05", "Time": f"09:30:{start:09.6f}", "X0": 0, "Delta_X": 1}
        parts += ["\t", "Channels\t2\t", *(f"{key}\t{value}\t{value}" for key, value in keys.items())]
        parts += ["***End_of_Header***", "\t".join(["X_Value", *names, "Comment"]), *(f"\t{a}\t{b}" for a, b in rows)]
    return read_log(lines(path, parts), inputs="u", outputs="y")


def test_labviews_segments_keep_their_own_channels_and_times(tmp_path):
    swapped = segmented(tmp_path / "a.lvm", [(0, "uy", np.c_[U, Y][:30]), (30, "yu", np.c_[Y, U][30:60])])
    np.testing.assert_allclose(np.c_[swapped.u, swapped.y], np.c_[U, Y][:60])
    polled = segmented(tmp_path / "b.lvm", [(0.1 * k, "uy", np.c_[U, Y][k : k + 1]) for k in range(99)])
    assert polled.sample_time == pytest.approx(0.1)
