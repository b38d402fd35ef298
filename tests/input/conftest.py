from functools import cache

import pytest

from .scans import maps, scan_for


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """Gives the maps of a case as it is, with its masks found or given."""

    @cache
    def run(case, masked=False):
        scan = scan_for(case).give_masks() if masked else scan_for(case)
        return maps(scan.save(tmp_path_factory.mktemp(case)).run(), scan)

    return run
