import numpy as np
import pytest

import distrecon

from ...helpers import snapshot
from .scans import save_scan


@pytest.mark.parametrize(("acceleration", "points"), [(1, 515), (3, 172), (9, 57)])
def test_a_scan_with_the_table_is_reconstructed_on_its_lattice(tmp_path, cli, acceleration, points):
    assert cli("dsi-scheme", "--acceleration", acceleration, "--bmax", 6000, "-o", tmp_path / "v1.2").code == 0
    b_values, vectors = np.loadtxt(tmp_path / "v1.2.bval"), np.loadtxt(tmp_path / "v1.2.bvec").T
    steps = np.sqrt(b_values / 240)[:, None] * vectors
    assert np.abs(steps - np.rint(steps)).max() < 1e-6
    assert len(np.unique(np.rint(steps), axis=0)) == points
    assert (b_values.max(), b_values[0], b_values[-1]) == (6000, 0, 0)
    assert np.diff(np.flatnonzero(b_values == 0)).max() == 21

    scan = save_scan(tmp_path, np.exp(-1e-3 * b_values).reshape(1, 1, 1, -1), b_values, vectors)
    assert distrecon.dsi(scan, dry_run=True).inferred["lattice"].startswith("515 points, b = 240 a step")


def test_another_table_is_never_replaced(tmp_path, cli):
    for _ in range(2):
        assert cli("dsi-scheme", "-o", tmp_path / "table").code == 0
    before = snapshot(tmp_path)
    for flags, cause in ((["--seed", 1], "is not this table"), (["--acceleration", 100], "leaves only 5 points")):
        run = cli("dsi-scheme", "-o", tmp_path / "table", *flags)
        assert run.code == 2
        assert cause in run.err
    assert snapshot(tmp_path) == before
