import json
from pathlib import Path

import pytest

from torch_imatgi.io import read_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("table", "flag", "graph", "method"),
    [
        ("aqi36/pm25_missing.txt", "--coords", "pm25_latlng.txt", "harmonic"),
        ("aqi36/pm25_ground.txt", "--coords", "pm25_latlng.txt", "linear"),
        ("metr-la/los_speed.csv", "--adjacency", "los_adj.csv", "linear"),
        ("metr-la/los_speed.csv", "--coords", "graph_sensor_locations.csv", "linear"),
        ("molene/temperature.csv", "--coords", "weather_stations.csv", "linear"),
        ("molene/temperature_long.csv", "--coords", "weather_stations.csv", "auto"),
    ],
)
def test_published_files_are_filled_as_they_are(imatgi, data, table, flag, graph, method):
    source = data / table
    options = [flag, source.with_name(graph), "--method", method, "--steps", 5, "--json", "summary.json"]
    code, _, err = imatgi("fill", source, *options, "-o", "out.csv")
    assert code == 0, err
    before, after = read_table(source).frame, read_table("out.csv").frame
    summary = json.loads(Path("summary.json").read_text())
    assert (after >= 0).all(axis=None)
    assert after.where(before.notna()).equals(before)
    assert summary["filled_cells"] == before.isna().sum().sum()
    assert summary["validation_mae"]["linear"] < summary["validation_mae"]["mean"]
