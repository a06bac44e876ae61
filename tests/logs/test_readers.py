import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from neuroctl import InputError, Log, NeuroctlWarning, read_log
from neuroctl.logs.readers import opening

T = np.arange(40) * 0.25
DATA = np.c_[T, np.round(np.random.default_rng(0).normal(size=(40, 3)) * [1, 2000, 0.01], 4)]
NAMES = ["time", "u", "temp", "v"]
KEYS = {"time": "time", "inputs": "u", "states": ["temp", "v"]}
BY_NUMBER = {"time": 1, "inputs": 2, "states": [3, 4]}
START = dt.datetime(2025, 3, 14, 23, 59, 55)


def table(sep=",", *, header=NAMES, stamp=repr, number=repr, end="\n", above=(), below=()):
    rows = [sep.join([stamp(row[0]), *map(number, row[1:])]) for row in DATA.tolist()]
    return end.join([*above, *([sep.join(header)] if header else []), *below, *rows]) + end


def with_line(number, line, text=None):
    lines = (text or table()).split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]])


def comma(value):
    return repr(value).replace(".", ",")


def date(form):
    return lambda t: (START + dt.timedelta(seconds=t)).strftime(form)


ORDINARY = {
    "clean": table(),
    "semicolons and decimal commas": table(";", stamp=comma, number=comma),
    "quoted decimal commas": table(stamp=lambda t: f'"{comma(t)}"', number=lambda v: f'"{comma(v)}"'),
    "thousands marks": table("\t", number=lambda v: f"{v:,.4f}"),
    "German thousands marks": table(";", stamp=comma, number=lambda v: f"{v:,.4f}".translate({44: 46, 46: 44})),
    "tabs": table("\t"),
    "aligned with spaces": table(" ", stamp=lambda t: f"{t:8.2f}", number=lambda v: f"{v:12.4f}"),
    "spaces in names": table("   ", header=["Time (s)", "u (V)", "temp (deg C)", "v"]),
    "spaces after commas": table(", "),
    "a trailing separator": table(end=",\n"),
    "CRLF": table(end="\r\n"),
    "CR": table(end="\r"),
    "no last line end": table().rstrip(),
    "BOM": table().encode("utf-8-sig"),
    "UTF-16": table("\t").encode("utf-16"),
    "UTF-16 with no mark": table().encode("utf-16-be"),
    "cp1252": table(header=["time (µs)", "u", "temp (°C)", "v"], stamp=lambda t: f"{t * 1e6:.0f}").encode("cp1252"),
    "titles": table(above=["sep=,", "Rig 7, run 3", "", "2025-03-14,by hand,,", "Columns: time, u, temp, v"]),
    "comments": with_line(9, "# paused, 3, 4, 5, 6, 7, 8", table(above=["% logger 2.1"])),
    "a commented header": table(" ", header=["# time", *NAMES[1:]]),
    "a row of units": table(below=["ms,V,°C,m/s"], stamp=lambda t: f"{t * 1000:.0f}"),
    "empty rows": with_line(12, ",,,", with_line(7, "", table(below=[""]))) + "\n\n",
    "a repeated header": with_line(20, ",".join(NAMES)),
    "a repeated row": with_line(6, table().split("\n")[4]),
    "a remark with commas": with_line(20, "door opened, closed, opened, and so on, and on, and on, again, twice"),
    "a run of empty cells": table().replace("\n5.0,", ",,,,,\n5.0,"),
    "a remark after a row": table().replace("\n5.0,", " # heater on\n5.0,"),
    "units that are numbers": table(below=["s,1,1,0-100%"]),
    "row numbers with no name": "\n".join(
        [",".join(NAMES), *(f'"{k}",{r}' for k, r in enumerate(table(header=None).split(), 1))]
    ),
    "a twelve-hour clock": table(stamp=date("%I:%M:%S.%f %p")),
    "dates with a twelve-hour clock": table(stamp=date("%Y-%m-%d %I:%M:%S.%f %p")),
    "pandas durations": table(stamp=lambda t: str(pd.Timedelta(seconds=t))),
    "a footer": table() + "Total,1,2,3\nEnd of log\n",
    "a cut last line": table() + "10.0,0.3",
    "other letter case": table(header=[" TIME", "U ", " Temp ", "V"]),
    "newest first": "\n".join([",".join(NAMES), *table(header=None).split()[::-1]]),
    "an unused text column": table(header=[*NAMES[:3], "v"], end=",ok\n"),
    "units in cells": table(stamp=lambda t: f"{t} sec", number=lambda v: f"{v} V"),
    "mixed time units": table(stamp=lambda t: f"{t * 1000:.0f} ms" if t < 1 else f"{t} s"),
    "a Unicode minus": table(number=lambda v: repr(v).replace("-", "−")),
    "Fortran exponents": table(number=lambda v: f"{v:.10E}".replace("E", "D")),
    "epoch seconds": table(stamp=lambda t: f"{1.7e9 + t:.2f}"),
    "ISO dates": table(stamp=date("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    "ISO dates with a space": table(stamp=lambda t: str(START + dt.timedelta(seconds=t))),
    "day-first dates": table(";", stamp=date("%d.%m.%Y %H:%M:%S,%f"), number=comma),
    "clock times past midnight": table(stamp=date("%H:%M:%S.%f")),
}


def saved(tmp_path, content):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(log):
    np.testing.assert_allclose(log.t, T, atol=1e-12)
    np.testing.assert_array_equal(np.c_[log.u, log.x], DATA[:, 1:])
    assert log.usable.all()


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, name):
    assert_clean(read_log(saved(tmp_path, ORDINARY[name]), **KEYS))


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (table(header=None), BY_NUMBER),
        (table(" ", header=None, stamp=comma, number=comma, above=["Run 3 of 12"]), BY_NUMBER),
        (table(header=list("0123")), BY_NUMBER),
        (table(header=["t [ms]", *NAMES[1:]], stamp=lambda t: str(t * 1000)), BY_NUMBER),
        (table(stamp=lambda t: str(1_700_000_000_000_000_000 + int(t * 1e9))), KEYS | {"time_unit": "ns"}),
        (table(), {"sample_time": 0.25, "inputs": "u", "states": ["temp", "v"]}),
    ],
)
def test_columns_by_number_and_stated_time_scales(tmp_path, content, keys):
    assert_clean(read_log(saved(tmp_path, content), **keys))


@pytest.mark.parametrize(
    "line", ["2.25,,5,6", "2.25,1,NaN,6", "2.25,1,#N/A,6", ",1,5,6", "2.25,5,6", "nan,nan,nan,nan"]
)
def test_a_row_with_a_missing_cell_gives_no_equation(tmp_path, line):
    lines = table().split("\n")
    lines[10] = line
    log = read_log(saved(tmp_path, "\n".join(lines)), **KEYS)
    assert not log.usable[9]
    assert log.usable.sum() >= 37
    np.testing.assert_array_equal(log.x[10:], DATA[10:, 2:])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(8, "1.4,1,oops,3"), "line 8, column 'temp': 'oops' is not a number"),
        (with_line(8, "1.4,1,2 K,3"), "line 8, column 'temp': '2 K' differs in unit"),
        (with_line(8, "0.1,1,2,3"), "line 8, column 'time': '0.1' is earlier"),
        (with_line(8, "1.4,1,2,5,3"), "line 8: has more cells"),
        (table(stamp=comma, number=comma), "more cells"),
        (
            table("\t", stamp=lambda t: str(int(4 * t)), number=lambda v: "1,234"),
            "line 2: the comma in '1,234' may mark",
        ),
        (table(stamp=lambda t: str(int(1.7e12 + t * 1000))), "line 2.* set time_unit"),
        (table(header=["time (ticks)", *NAMES[1:]]), "unit 'ticks' is not known"),
        (table(stamp=lambda t: str(int(t))), "too coarse"),
        (table(stamp=lambda t: f"0{1 + (t > 5)}/03/2025 10:00:{t:05.2f}"), "day-first or month-first"),
        (
            table(header=["time", "u", "tmep", "v"], above=["a title"]),
            "line 2: no column is named 'temp'; did you mean 'tmep'",
        ),
        (table(header=["time", "u", "temp", "v"], end=",v\n"), "'v' fits column 4 .* and column 5"),
        (table(header=None), "no header line"),
        (",".join(NAMES), "no rows of numbers"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ],
)
def test_an_unclear_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read_log(saved(tmp_path, content), **KEYS)


@pytest.mark.parametrize("stamp", [lambda t: f"{t * 1000:.0f}", lambda t: repr(45000.5 + t / 86400)])
def test_bare_stamps_that_may_not_be_seconds_draw_a_warning(tmp_path, stamp):
    with pytest.warns(NeuroctlWarning, match="has no unit.*set time_unit"):
        read_log(saved(tmp_path, table(stamp=stamp)), **KEYS)


def test_a_time_unit_that_overrides_the_files_own_draws_a_warning(tmp_path):
    path = saved(tmp_path, table(header=["time (s)", *NAMES[1:]]))
    with pytest.warns(NeuroctlWarning, match="states a unit of its own"):
        assert read_log(path, **KEYS, time_unit="ms").sample_time == pytest.approx(0.25e-3)
    assert not read_log(path, **KEYS, time_unit="s").warnings


def test_short_rows_at_the_start_are_counted_as_skipped(tmp_path):
    lines = table(end=",note\n").split("\n")
    lines[1:6] = [line.removesuffix(",note") for line in lines[1:6]]
    log = read_log(saved(tmp_path, "\n".join(lines)), **KEYS)
    assert (len(log.t), (~log.usable).sum()) == (40, 5)


@pytest.mark.parametrize("rate", [70, 90, 99, 115])
def test_rounded_stamps_are_not_taken_for_gaps(rate):
    t = np.arange(2000) / rate
    with pytest.raises(InputError, match=f"even steps of {str(1 / rate)[:6]}.* give `sample_time`"):
        Log(t=np.round(t, 2), inputs=np.cos(t), states=np.sin(t))
    thinned = np.delete(t, np.s_[5::10])
    assert (~Log(t=thinned, inputs=np.cos(thinned), states=np.sin(thinned)).usable).sum() == 200


def test_arrays_frames_and_their_files(tmp_path):
    frame = pd.DataFrame(DATA, columns=NAMES)
    dated = frame.drop(columns="time").set_index(pd.Index(START + pd.to_timedelta(T, "s"), name="time"))
    blocks = {"time": T, "u": DATA[:, 1], "x": DATA[:, 2:].T}
    np.savez(tmp_path / "log.npz", **blocks)
    savemat(tmp_path / "log.mat", blocks)
    savemat(tmp_path / "struct.mat", {"run": blocks})
    savemat(tmp_path / "matrix.mat", {"data": DATA})
    for source in (frame, dated):
        assert_clean(read_log(source, **KEYS))
    for source in (blocks, *(tmp_path / name for name in ("log.npz", "log.mat", "struct.mat"))):
        assert_clean(read_log(source, time="time", inputs="u", states="x"))
    assert_clean(read_log(tmp_path / "matrix.mat", **BY_NUMBER))
    assert_clean(Log(t=dated.index, inputs=frame["u"], states=frame[["temp", "v"]]))


def test_nothing_is_unpickled_and_a_large_file_is_not_read(tmp_path, monkeypatch):
    np.savez(tmp_path / "objects.npz", time=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="save plain numeric arrays"):
        read_log(tmp_path / "objects.npz", **KEYS)
    monkeypatch.setattr(opening, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        read_log(saved(tmp_path, table()), **KEYS)
