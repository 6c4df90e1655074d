import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")


def with_outages(table):
    holes = table.rng.random(table.truth.shape) < 0.05
    for row, column in np.argwhere(table.rng.random(holes.shape) < 0.005):
        holes[row : row + table.rng.integers(12, 49), column] = True
    return table.truth.mask(holes)


@pytest.mark.parametrize("method", ["auto", "linear"])
@pytest.mark.parametrize("holes", ["point", "block"])
def test_intervals_cover_their_share_of_the_holes(field, imputer, holes, method):
    table = field(1500, 20, 0.25)
    holed = with_outages(table) if holes == "block" else table.holed
    fitted, missing = imputer(table.graph, method=method).fit(holed), holed.isna().to_numpy()
    for coverage, slack in [(0.9, 0.05), (0.5, 0.08)]:
        lower, upper = fitted.interval(holed, coverage)
        covered = ((lower <= table.truth) & (table.truth <= upper)).to_numpy()
        assert covered[missing].mean() == pytest.approx(coverage, abs=slack)
        assert np.array_equal((upper > lower).to_numpy(), missing)
        assert lower.where(~missing).equals(holed)


@pytest.mark.parametrize(("method", "factor"), [("auto", 1), ("linear", 1.5)])
def test_intervals_widen_deep_in_an_outage(field, imputer, method, factor):
    table = field(600)
    fitted = imputer(table.graph, method=method).fit(with_outages(table))
    table.truth.iloc[100:141, 0] = np.nan
    lower, upper = fitted.interval(table.truth)
    widths = (upper - lower)["s0"].to_numpy()
    assert widths[120] > factor * max(widths[100], widths[140])


def test_a_tiny_table_has_no_intervals(imputer):
    table = [[1, 2], [np.nan, 3], [2, 4]]
    with pytest.raises(ValueError, match="too few known values"):
        imputer().fit(table).interval(table)


@pytest.mark.parametrize("coverage", [0, 1, 90, np.nan, None])
def test_coverage_is_a_share(field, imputer, coverage):
    holed = field().holed
    with pytest.raises(ValueError, match="coverage"):
        imputer(method="mean").fit(holed).interval(holed, coverage)
