import re

import pytest
from matplotlib.image import imread


@pytest.mark.parametrize("seed", [0, 1])
def test_demo_recovers_its_signal_and_draws_it(imatgi, seed):
    code, out, err = imatgi("demo", "--seed", seed)
    assert (code, err) == (0, "")
    assert int(re.search(r"(\d+) dB", out)[1]) > 60
    assert imread("demo.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-o", "absent/demo.png"], "folder does not exist"),
        (["-o", "demo.txt"], ".png"),
        (["--device", "cuda:99"], "not available"),
        (["--device", "gpu"], "not a device"),
    ],
)
def test_a_bad_option_gets_one_line(imatgi, arguments, cause):
    code, _, err = imatgi("demo", *arguments)
    assert code == 1
    assert cause in err
    assert err.count("\n") == 1
