"""A log, however it was saved, reads as the clean one, and the reader says what it changed."""

import datetime
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from metamss_torch import read_log
from metamss_torch.logs import cells
from metamss_torch.text.numbers import read_number

from ..helpers import rng

NAMES = ["Öffnung", "T (°C)", "mode"]


def clean(start="2026-03-12 20:00", period="10min", rows=160):
    index = pd.date_range(start, periods=rows, freq=period, name="time")
    columns = [
        rng().uniform(-1, 1, rows).round(2),
        rng(1).uniform(900, 1300, rows).round(1),
        pd.Categorical(rng(2).choice(["cool", "heat"], rows)),
    ]
    return pd.DataFrame(dict(zip(NAMES, columns, strict=True)), index)


def read(content, **options):
    """The frame, and the text of its warning, of which there is one at most."""
    content = content.to_csv() if isinstance(content, pd.DataFrame) else content
    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    with warnings.catch_warnings(record=True, action="always") as caught:
        frame = read_log(file, **options)
    assert [warning.category for warning in caught] in ([], [UserWarning])
    return frame, "".join(str(warning.message) for warning in caught)


def same(content, expected, said="", **options):
    frame, message = read(content, **options)
    pd.testing.assert_frame_equal(frame, expected, check_exact=True, check_freq=False)
    assert frame.index.freq is not None
    assert message.count(said) == 1 if said else not message, message
    return frame


def refused(content, words, **options):
    with pytest.raises(ValueError, match=words):
        read(content, **options)


def stamped(frame, stamps, name="time"):
    return frame.set_axis(pd.Index(stamps, name=name))


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        for name, rows in sheets.items():
            sheet = writer.book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    return file.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("sep", "decimal"), [",.", ",,", ";,", ";.", "\t.", "\t,", "|."], ids=repr)
def test_any_separator_decimal_mark_and_encoding(sep, decimal, encoding):
    text = clean().to_csv(sep=sep, decimal=decimal, lineterminator="\r\n")
    same(text.encode(encoding), clean())


def test_a_path_and_its_name_in_the_warning(tmp_path):
    clean()[::-1].to_csv(path := tmp_path / "Lauf 1.CSV")
    with pytest.warns(UserWarning, match="In reading Lauf 1.CSV") as caught:
        assert read_log(path).equals(clean())
    assert caught[0].filename == __file__
    with pytest.raises(FileNotFoundError):
        read_log("https://example.invalid/log.csv")


def test_another_code_page_is_noted_and_can_be_named():
    expected = clean().set_axis(["Клапан", "Температура", "режим"], axis=1)
    data = expected.to_csv().encode("cp1251")
    assert "pass encoding" in read(data)[1]
    same(data, expected, encoding="cp1251")
    refused(data, "encoding='utf-8' does not fit", encoding="utf-8")


@pytest.mark.parametrize(
    "title",
    [
        "Oven 3\n\n",
        "sep=;\n",
        "Oven 3;;;\n;;;\n",
        '2026-03-12\nOven, north; 12" duct\n',
        "Start;2026-03-12 20:00\nEnd;2026-03-13 22:30\nInterval;600\nSite;North\n",
        ";Inputs;Outputs;\n",
    ],
)
def test_lines_above_the_header(title):
    same(title + clean().to_csv(sep=";"), clean(), "is left out")


@pytest.mark.parametrize("units", [",%,°C,", "dd.mm.yyyy,[%],[°C],[-]", "UTC,percent,Celsius,"])
def test_a_row_of_units_and_blank_rows(units):
    header, *rows = clean().to_csv().splitlines()
    text = "\n".join([header, units, "", *rows[:9], "  ", ",,,", *rows[9:], ",,,", ""])
    assert same(text, clean(), "Line 2").attrs["units"]["T (°C)"] in ("°C", "Celsius")


def test_a_footer_and_a_header_that_comes_again():
    text = clean()[:70].to_csv() + clean()[70:].to_csv() + "Total,3.5,9000,\n"
    same(text, clean(), "2 rows without a time left out: 'time', 'Total', at lines 72, 163")


def test_missing_shared_and_surplus_names():
    frame, message = read(clean().to_csv(header=False))
    assert frame.set_axis(NAMES, axis=1).equals(clean())
    assert "No header" in message
    same(clean().rename_axis(None), clean())
    twice = clean().set_axis(["T", "T", "T 2"], axis=1)
    same(twice, twice.set_axis(["T", "T 3", "T 2"], axis=1), "share a name")
    refused("t,u,y\n0,1,5,2,5\n1,1,5,2,7\n", "Line 2 has more numbers than the header")


FORMS = [
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%d.%m.%y %H:%M:%S,000",
    "%Y/%m/%d %H:%M",
    "%Y%m%d %H:%M",
    "%d-%b-%y %H:%M:%S",
    "%a, %d %B %Y %H:%M",
    "%b %d, %Y, %I:%M %p",
]


@pytest.mark.parametrize("form", FORMS)
def test_dates_in_any_form(form):
    same(clean().to_csv(date_format=form), clean())


@pytest.mark.parametrize("every_date", [True, False])
def test_date_and_time_apart(every_date):
    frame = clean()
    dates = frame.index.strftime("%d/%m/%Y")
    apart = frame.assign(Uhr=frame.index.strftime("%H:%M"))
    apart["Tag"] = dates.where(every_date | ~dates.duplicated(), "")
    for time in (None, ("Uhr", "Tag")):
        same(apart.to_csv(index=False), frame, time=time)


@pytest.mark.parametrize(
    ("form", "dayfirst"), [("%d/%m/%Y %H:%M", True), ("%m/%d/%y %H:%M", False)]
)
def test_the_order_of_day_and_month_is_shown_by_the_steps_or_asked_for(form, dayfirst):
    week, day = clean("2026-03-01", "h"), clean("2026-03-01", "min")
    same(week.to_csv(date_format=form), week, f"dayfirst={not dayfirst}")
    refused(day.to_csv(date_format=form), "line 2 may have the day or the month first.*dayfirst=")
    same(day.to_csv(date_format=form), day, dayfirst=dayfirst)
    refused(clean().to_csv(date_format=form), "Check dayfirst", dayfirst=not dayfirst)


@given(
    period=st.sampled_from(["20ms", "1s", "10s", "70s", "1min", "15min", "1D"]),
    jitter=st.floats(0.01, 0.3),
    late=st.booleans(),
    seed=st.integers(0, 99),
)
def test_jitter_lost_rows_repeats_and_newest_first(period, jitter, late, seed):
    expected, random = clean("2026-06-01", period, 300), rng(seed)
    expected.index += expected.index[0].ceil(period) - expected.index[0]
    noise = jitter * random.uniform(late - 1, 1, 300) * pd.Timedelta(period)
    lost = random.choice(np.arange(1, 299), 20, replace=False)
    rows = np.sort(np.r_[np.setdiff1d(np.arange(300), lost), 0, 299])[::-1]
    frame, message = read(stamped(expected, expected.index + pd.to_timedelta(noise)).iloc[rows])
    expected.iloc[lost] = np.nan
    pd.testing.assert_frame_equal(frame, expected, check_freq=False)
    for words in ("reversed", "2 repeated rows", "moved by up to", "NaN fills 20 rows"):
        assert message.count(words) == 1


def test_a_logger_that_drifts_and_cuts_its_stamps_to_seconds():
    expected = clean(period="1s", rows=600)
    seconds = np.cumsum(1.004 + 0.01 * rng().normal(size=600))
    frame, _ = read(stamped(expected, expected.index[0] + pd.to_timedelta(seconds, "s")))
    assert frame.set_axis(expected.index).equals(expected)
    assert frame.index.freq.nanos == pytest.approx(1.004e9, rel=1e-3)
    cut = expected.index.to_series().shift(1).where(np.arange(600) % 50 == 7, expected.index)
    same(stamped(expected, cut), expected, "moved by up to")


@pytest.mark.parametrize("period", ["1024us", "1001ms"])
def test_an_odd_period_and_phase_are_kept(period):
    same(frame := clean("2026-03-13 07:00:17.5", period, 12), frame)


def test_stamps_that_lack_their_seconds():
    frame = clean("2026-03-13 07:00:20", "10s")
    refused(text := frame.to_csv(date_format="%d.%m.%Y %H:%M"), "such as period=10\\.")
    same(text, frame, "consecutive samples", period=10)


def test_a_stamp_that_is_logged_again_keeps_its_last_value():
    frame = clean()
    wrong = frame[30:31].assign(Öffnung=99)
    same(pd.concat([frame[:30], wrong, frame[30:]]), frame, "1 row merged")
    same(pd.concat([frame[:100], frame[60:]]), frame, "40 repeated rows")
    same(frame.sample(frac=1, random_state=3), frame, "out of order")
    refused(text := pd.concat([frame, frame.assign(Öffnung=0)]).to_csv(), "line 162.*time=False")
    assert len(read(text, time=False)[0]) == 320


def test_a_longer_period_averages_as_pandas_does():
    frame = clean()
    how = dict(zip(NAMES, ["mean", "mean", "last"], strict=True))
    pd.testing.assert_frame_equal(read(frame, period="1h")[0], frame.resample("1h").agg(how))
    events = frame.index[0] + pd.to_timedelta(rng().exponential(60, 160).cumsum().round(), "s")
    refused(stamped(frame, events), "not evenly spaced.*period=")
    assert read(stamped(frame, events), period=300)[0].index.freq == "5min"


@pytest.mark.parametrize("period", ["10min", "1h"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Paris", "2026-03-28 12:00"),
        ("Europe/Paris", "2026-10-24 12:00"),
        ("America/Chicago", "2026-03-07 12:00"),
        ("America/Chicago", "2026-10-31 12:00"),
        ("Europe/Lisbon", "2026-10-24 12:00"),
    ],
)
def test_a_change_of_daylight_saving_time(zone, start, period):
    expected = clean(start, period)
    aware = pd.date_range(start, periods=160, freq=period, tz=zone)
    local = stamped(expected, aware.tz_localize(None))
    jitter = pd.to_timedelta(rng().uniform(-2, 2, 160), "s")
    for form in (
        local,
        local[::-1],
        local.sort_index(kind="stable"),
        stamped(local, local.index + jitter),
    ):
        same(form, expected, "daylight saving")
    frame, message = read(stamped(expected, aware))
    assert (frame.index == aware).all()
    assert frame.tz_localize(None).equals(expected)
    assert not message


def test_an_outage_of_an_hour_is_no_change_of_the_clock():
    expected = clean("2026-03-28 12:00")
    gap = expected.index[30:36]
    same(expected.drop(gap), expected.drop(gap).reindex(expected.index), "NaN fills 6 rows")


@pytest.mark.parametrize(
    "stray", ["1970-01-01 00:00:00", "2099-12-31 00:00:00", "0001-01-01 00:00"]
)
@pytest.mark.parametrize("period", ["1s", "1D"])
def test_a_stray_date_is_left_out(stray, period):
    header, *rows = (frame := clean(period=period)).to_csv().splitlines()
    same("\n".join([header, *rows[:5], f"{stray},0,0,heat", *rows[5:]]), frame, "line 7")


def test_the_limits_are_refused(monkeypatch):
    apart = pd.concat([clean("1970-01-01", "1s"), clean(period="1s")])
    refused(apart, "limit of 10,000,000 empty cells.*lines 161, 162")
    refused("a" + "," * 10_000 + "\n" + "1,2\n" * 10_000, "limit of 30,000,000 cells")
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", "0" * 10_000)
    monkeypatch.setattr(cells, "MAX_BYTES", 1000)
    refused(clean(), "past the limit")
    refused(file.getvalue(), "Unpacked, it is past the limit")


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS"])
def test_months(frequency):
    frame = clean("2001-01-01", frequency, 30)
    same(frame.drop(frame.index[4]), frame.drop(frame.index[4]).reindex(frame.index), "1 row")


def test_times_as_numbers():
    frame = clean()
    unix = (frame.index - pd.Timestamp(0)) / pd.Timedelta("1s")
    same(stamped(frame, unix), frame, "Unix time")
    same(stamped(frame, (1000 * unix).astype(int), "timestamp"), frame, "Unix time")
    same(stamped(frame, (unix / 86400 + 25569).round(8), "Date"), frame, "spreadsheet's dates")
    apart = stamped(frame, unix // 86400 + 25569, "Date").assign(Time=frame.index.strftime("%R"))
    same(apart, frame, "spreadsheet's dates")
    elapsed = stamped(frame, pd.timedelta_range("0s", periods=160, freq="6s"))
    same(stamped(frame, np.arange(160) / 10, "Time (min)"), elapsed)
    same(stamped(frame, np.arange(160) * 6, "t"), elapsed, "read as seconds")
    same(stamped(frame, np.arange(160) * 6000, "clock_ms"), elapsed, time="clock_ms")
    same(frame.to_csv(index=False), elapsed, "No column of times", period="6s")
    same(
        stamped(frame, frame.index.strftime("%T")),
        stamped(frame, frame.index - pd.Timestamp("2026-03-12")),
    )


def test_two_columns_of_times_need_a_choice():
    text = clean().assign(saved=clean().index[::-1]).to_csv()
    refused(text, "'time', 'saved' all look like times.*time='time'")
    same(text, clean(), "'saved' is left out", time="time")
    refused(text, "time names .'Zeit'.", time="Zeit")
    refused(text, "'mode' holds no times", time="mode")


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "unavailable", "Bad Input", "inf", "<0.5"])
def test_a_cell_without_a_number(cell):
    expected, dirty = clean(), clean().astype(object)
    expected.iloc[[0, 7], :2], dirty.iloc[[0, 7], :2] = np.nan, cell
    same(dirty, expected, f"'T (°C)' has NaN for 2 cells with no number: {cell!r}, at lines 2, 9")


def test_labels_are_tidied_and_other_text_is_left_out():
    expected, dirty = clean(), clean().astype(object)
    dirty.iloc[:4, 2] = ["HEAT", " heat ", "heat.", "unavailable"]
    expected.iloc[:4, 2] = ["heat", "heat", "heat", None]
    same(dirty, expected, "'HEAT', 'heat.' as 'heat'")
    same(clean().assign(note=[f"run {i}" for i in range(160)]), clean(), "it holds free text")
    on = np.arange(160) % 3 == 0
    same(clean().assign(on=on), clean().assign(on=on.astype(float)))


def test_units_in_cells():
    dirty = clean()
    dirty["Öffnung"] = [f"{value} %".replace(".", ",") for value in dirty["Öffnung"]]
    assert same(dirty, clean(), "unit '%'").attrs["units"] == {"Öffnung": "%"}
    same(clean().assign(v=[f"{i} {'m' * (i % 2)}V" for i in range(160)]), clean(), "'V', 'mV'")


def test_a_mark_that_may_part_thousands():
    def log(sep, *columns):
        rows = zip(["0", "1"], *columns, strict=True)
        return "\n".join(map(sep.join, [["t (s)", *"ab"[: len(columns)]], *rows]))

    refused(text := log("\t", ["1,234", "999"]), "line 2 of 'a'.*'1,234'.*decimal=")
    refused(log(";", ["1.234", "999"]), "decimal=")
    for content, options, value in [
        (text, {"decimal": "."}, 1234),
        (text, {"decimal": ","}, 1.234),
        (log(",", ["1.234", "999"]), {}, 1.234),
        (log(";", ["1,234", "999"]), {}, 1.234),
        (log(";", ["1.234", "2.000,5"]), {}, 1234),
        (log(";", ["1.234", "999"], ["0,5", "1"]), {}, 1234),
        (log(";", ["1.234", "999"], ["0.5", "1"]), {}, 1.234),
    ]:
        assert read(content, **options)[0]["a"].iloc[0] == value


@given(
    value=st.floats(-1e12, 1e12),
    form=st.sampled_from([".2f", ",.4f", "e", ".17g"]),
    marks=st.sampled_from([".,", ",.", ", ", ".'", ",\u202f"]),
    unit=st.sampled_from(["", "%", " V", " m3/h", "°C", " 1/min"]),
)
def test_a_number_reads_as_python_reads_it(value, form, marks, unit):
    text = format(value, form)
    number = read_number(text.translate(str.maketrans(".,", marks)) + unit)
    assert (number.values[marks[0]], number.unit) == (float(text.replace(",", "")), unit.strip())


def test_a_workbook():
    frame = clean().assign(Öffnung=1.125)
    rows = [[stamp.date(), stamp.time(), *row] for stamp, *row in frame.itertuples()]
    rows[3][3], frame.iloc[3, 1] = "#DIV/0!", np.nan
    log = [["Oven 3"], [], ["Date", "Time", *NAMES], ["", "", "%", "°C"], *rows]
    data = workbook(about=[["Made on", datetime.date(2026, 1, 1)], ["by", "the oven"]], log=log)
    same(data, frame, "Pass sheet to read 'about'")
    same(data, frame, "at line 8", sheet="log")
    refused(data, "Worksheet named 'other' not found", sheet="other")
    refused(data[:-100], "no whole xlsx")
    refused(b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as xlsx or CSV")


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "It is empty"),
        ("time,u\n", {}, "no rows of numbers"),
        ("time\n2026-01-01\n2026-01-02\n", {}, "no column of numbers"),
        ('t,u\n0,"1\n1,2\n', {}, "unclosed quote"),
        *(
            ("t,u\n0,1", {"period": p}, "period must be")
            for p in (0, -1, "5", "soon", True, np.nan)
        ),
        ("t,u\n0,1", {"dayfirst": "yes"}, "dayfirst must be"),
        ("t,u\n0,1", {"decimal": ";"}, "decimal must be"),
        ("t,u\n0,1", {"time": 0}, "time must be"),
    ],
)
def test_what_is_no_log_is_refused(content, options, words):
    refused(content, words, **options)


@given(
    st.lists(
        st.lists(
            st.sampled_from(
                [
                    "",
                    "t",
                    "Date",
                    "1",
                    "2,5",
                    "1.234",
                    "x",
                    "1e999",
                    "13.01.2026",
                    "2026-01-02 10:00Z",
                    "25:00",
                ]
            ),
            min_size=1,
            max_size=4,
        ),
        max_size=8,
    )
)
def test_any_table_is_read_or_refused_by_name(rows):
    try:
        frame = read("\n".join(map(";".join, rows)))[0]
    except ValueError as error:
        frame, message = None, str(error)
    assert frame.index.is_monotonic_increasing if frame is not None else "Cannot read" in message


def rows(line, count=60):
    return "".join(line(i) + "\n" for i in range(count))


@pytest.mark.parametrize(
    ("top", "sep", "names"),
    [
        ("# t u y\n", " ", ["u", "y"]),
        ("Time (s) u (V) y [°C]\n", " ", ["u (V)", "y [°C]"]),
        ("Gain,1,2\nt,u,y\n", ",", ["u", "y"]),
        ("Samples\t60\t60\nX0\t0.0\t0.0\nX_Value\tu\ty\tComment\n", "\t", ["u", "y"]),
        (
            "TOA5,Site,CR1000,1234,Std.32\nTIMESTAMP,u,y\nTS,Volts,Deg C\n,Min,Avg\n",
            ",",
            ["u", "y"],
        ),
    ],
)
def test_the_headers_of_instruments(top, sep, names):
    frame = read(top + rows(lambda i: f"{i / 2}{sep}{i % 5}{sep}{i % 7}"))[0]
    assert frame[names].to_numpy().tolist() == [[i % 5, i % 7] for i in range(60)]
    assert frame.index.freq == "500ms"


def test_names_that_would_land_on_other_columns_are_refused():
    refused("t oven temp\n" + rows(lambda i: f"{i} 20"), "more names than the rows have cells")
    refused(clean()[:99].to_csv() + clean().iloc[99:, ::-1].to_csv(), "Line 101 repeats the header")


@pytest.mark.parametrize(
    ("form", "period"), [("%Y%m%d", "D"), ("%Y%m%d%H", "h"), ("%Y%m%d_%H%M%S", "10s")]
)
def test_stamps_without_marks(form, period):
    same((frame := clean("2026-03-12", period)).to_csv(date_format=form), frame)


def test_years_of_two_digits_that_may_come_first():
    same((week := clean(period="h")).to_csv(date_format="%y/%m/%d %H:%M"), week, "12 March 2026")
    assert "four digits" in read(clean(period="s").to_csv(date_format="%y/%m/14 %T"))[1]


def test_other_ways_to_write_durations():
    frame = stamped(clean(), pd.timedelta_range("10h", periods=160, freq="1s"))
    clock = pd.Timestamp(0) + frame.index
    same(frame, frame)
    same(stamped(frame, clock.strftime("%H%M%S")), frame)
    same(stamped(frame, clock.strftime("%M:%S.0")), stamped(frame, frame.index - frame.index[0]))
    refused("t,u\n" + rows(lambda i: f"{i * 2.5e-9:e},{i}"), "2.5 ns apart.*time=False")
