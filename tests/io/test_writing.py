import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_imatgi.io import read_table


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_holes_change(encoding, read, fill):
    form = 'Relevé\r\n\r\ndate; "a;1" ;b\r\n13.01.2024; 1,50 ;{}\r\n\r\n14.01.2024;{};"+2E0"\r\n\r\nFin'
    table = read(form.format("n/a", "").encode(encoding))
    assert fill(table).read_bytes() == form.format("9,5", "9,5").encode(encoding)


def test_a_decimal_comma_between_commas_is_quoted(read, fill):
    assert fill(read('a,b\n"1,5",\n')).read_text() == 'a,b\n"1,5","9,5"\n'


def test_a_line_with_only_its_time_gets_its_delimiters(read, fill):
    content = "date,a,b\n2024-01-01,1,2\n2024-01-02{}\n2024-01-03,3,4\n"
    assert fill(read(content.format(""))).read_text() == content.format(",9.5,9.5")


def test_fills_have_seven_digits_or_as_many_as_their_column(read, tmp_path):
    read("a,b\n1,0.1234567891\n,\n2,3\n").write(np.full((3, 2), 1 / 3), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[2] == "0.3333333,0.3333333333"


def test_write_like_replaces_every_value(read, tmp_path):
    table = read("date,a,b\n2024-01-01,1.5,\n")
    table.write_like(table.frame.isna().to_numpy(), tmp_path / "mask.csv")
    assert (tmp_path / "mask.csv").read_text() == "date,a,b\n2024-01-01,0,1\n"


def test_standard_output(read, capsysbinary):
    read("a;b\n1;\n").write(np.full((1, 2), 7), "-")
    assert capsysbinary.readouterr().out == b"a;b\n1;7\n"


def test_the_input_can_be_the_output(read, fill):
    assert fill(read("a,b\n1,\n"), "in.csv").read_text() == "a,b\n1,9.5\n"


def test_a_failed_write_leaves_the_old_file(read, fill, file, monkeypatch, tmp_path):
    table, old = read("a,b\n1,\n"), file("old", "out.csv")

    def run_out_of_space(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", run_out_of_space)
    with pytest.raises(OSError, match="No space left"):
        fill(table)
    assert old.read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


def test_bad_destinations_and_shapes_are_refused(read, tmp_path):
    table = read("a,b\n1,\n")
    with pytest.raises(OSError, match="folder does not exist"):
        table.check_destination(tmp_path / "absent" / "out.csv")
    with pytest.raises(ValueError, match=r"\.xls files are not supported"):
        table.check_destination(tmp_path / "out.xls")
    with pytest.raises(ValueError, match=r"shape \(2, 1\)"):
        table.write(np.zeros((2, 1)), tmp_path / "out.csv")


def save(frame, path):
    if path.suffix == ".xlsx":
        frame.to_excel(path)
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
    else:
        frame.to_csv(path, sep="\t" if path.suffix == ".tsv" else ",")


def load(path):
    if path.suffix == ".xlsx":
        frame = pd.read_excel(path)
    elif path.suffix == ".parquet":
        frame = pd.read_parquet(path)
    else:  # as text, because some versions of pandas lose a float's last digit
        frame = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",", dtype=object)
    frame = frame.set_index("time") if "time" in frame else frame
    return frame.set_axis(pd.to_datetime(frame.index)).astype(float)


@pytest.mark.parametrize("source", [".csv", ".tsv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("target", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_random_tables_survive_any_conversion(source, target, tmp_path):
    rng = np.random.default_rng(list((source + target).encode()))
    truth = rng.normal(size=(15, 4)) * 10.0 ** rng.integers(-12, 12, 4)
    holes = rng.random(truth.shape) < 0.3
    times = pd.date_range("2024-01-01", periods=15, freq="90min", name="time")
    ids = ["007", 'a, "b"', "居柯", "two\nlines"]
    save(pd.DataFrame(np.where(holes, np.nan, truth), times, ids), tmp_path / f"in{source}")

    read_table(tmp_path / f"in{source}").write(-truth, tmp_path / f"out{target}")
    result = load(tmp_path / f"out{target}")
    assert list(result) == ids and list(result.index) == list(times)
    assert_array_equal(result.to_numpy()[~holes], load(tmp_path / f"in{source}").to_numpy()[~holes])
    assert_allclose(result.to_numpy()[holes], -truth[holes], rtol=1e-6)
