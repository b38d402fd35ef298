import pytest

import distrecon

from .rings import rings, write


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """Two scans of the second phantom. Each has its `path`, and the first its default `result`."""
    folder = tmp_path_factory.mktemp("rings")
    low, high = rings((24, 48), lipid=600)
    low.path, high.path = write(folder / "low.nii.gz", low), write(folder / "high.nii", high)
    low.result = distrecon.lipid(low.path, quiet=True)
    return low, high


@pytest.fixture(scope="session")
def scan(pair):
    return pair[0]
