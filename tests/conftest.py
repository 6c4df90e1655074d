import os
from pathlib import Path

import pytest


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
