import pandas as pd
import pytest

TIMES = pd.to_datetime(["2024-02-01 00:00", "2024-01-13 13:30", "2024-01-14 12:00"])


def table_of(stamps, name="time"):
    return f"{name};a\n" + "".join(f"{stamp};{row}\n" for row, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y %H:%M",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M",
    ],
)
def test_spellings_give_the_same_times_in_file_order(spelling, read):
    assert list(read(table_of(TIMES.strftime(spelling))).frame.index) == list(TIMES)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("date;time", "%Y-%m-%d;%H:%M"), ("year;month;day;hour;minute", "%Y;%m;%d;%H;%M")],
)
def test_times_spread_over_columns(name, spelling, read):
    frame = read(table_of(TIMES.strftime(spelling), name)).frame
    assert list(frame.index) == list(TIMES) and list(frame) == ["a"]


@pytest.mark.parametrize(
    ("origin", "unit"), [("1970-01-01", "1s"), ("1970-01-01", "1ms"), ("1899-12-30", "1D")]
)
def test_unix_time_and_spreadsheet_serials(origin, unit, read):
    counts = (TIMES - pd.Timestamp(origin)) / pd.Timedelta(unit)
    assert list(read(table_of(counts)).frame.index) == list(TIMES)


@pytest.mark.parametrize(
    "stamps", [("2024-01", "2024-03"), ("01/2024", "3/2024"), ("Jan 2024", "Mar 2024"), (20240101, 20240301)]
)
def test_months_and_compact_days_under_any_name(stamps, read):
    assert list(read(table_of(stamps, "when")).frame.index.strftime("%F")) == ["2024-01-01", "2024-03-01"]


def test_offsets_settle_a_change_of_clocks(read):
    index = read(table_of(["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00"])).frame.index
    assert list(index.strftime("%F %R")) == ["2024-10-27 00:00", "2024-10-27 01:00"]


@pytest.mark.parametrize(("order", "first"), [("dmy", "2024-02-01"), ("mdy", "2024-01-02")])
def test_an_ambiguous_order_takes_the_option(order, first, read, refused):
    content = table_of(["01/02/2024", "02/02/2024"])
    assert "line 2, column 'time'" in refused(content) and "--date-order" in refused(content)
    assert read(content, date_order=order).frame.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        (["2024-01-01", "2024-01-02", "2024-01-01"], "lines 2 and 4 have the same time"),
        (["2024-01-01", "2024-02-30"], "line 3, column 'time': '2024-02-30' is not a date"),
        (["2024-01-01", "", "2024-01-03"], "line 3, column 'time' is empty"),
        ([1704067200, "", 1704070800], "line 3, column 'time' is empty"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "has no UTC offset"),
        (["24-01-13", "24-01-14"], "may have the year first or last"),
    ],
)
def test_faulty_times_are_refused(stamps, expected, refused):
    assert expected in refused(table_of(stamps))


@pytest.mark.parametrize(
    ("stamps", "warned"), [([0, 5, 10], False), ([0, 1, 5], True), ([3, 2, 1], True), (["Q1", "Q3"], True)]
)
def test_steps_that_are_not_dates_get_a_notice_unless_even(stamps, warned, read):
    table = read(table_of(stamps))
    assert list(table.frame.index) == list(range(len(stamps)))
    assert any("evenly spaced" in notice for notice in table.notices) == warned
