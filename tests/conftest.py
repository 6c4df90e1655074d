import os
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"  # the workers already fill the cores


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    import torch

    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return request.param


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("IMATGI_DATA")
    if not folder:
        pytest.skip("IMATGI_DATA does not name a data folder; see docs/data.md")
    return Path(folder).resolve()


@pytest.fixture
def imatgi(capsys, tmp_path, monkeypatch):
    """Run the command in a scratch folder; return its exit code, output and errors."""
    from torch_imatgi.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
