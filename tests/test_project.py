"""The shape of the project: the direction of its imports, its public names, and its generated reference."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import distrecon
from distrecon.cli.reference import reference
from distrecon.families import FAMILIES
from distrecon.families.qsm import stages

ROOT = Path(__file__).parents[1]
LAYERS = ["cli", "api", "live", "workflow", "reports", "plots", "families", "engine", "io", "numerics"]
OPEN_TO_ALL = ["settings", "locations", "errors", "constants", "_version"]
FOLDERS = [family.folder for family in FAMILIES.values()]


def imports(path):
    """Every name that a file imports, relative ones and those inside functions too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path))
    for path in (ROOT / "distrecon").rglob("*.py")
}


def breaches(inside, forbidden):
    """The imports of any of `forbidden` by the modules under `inside`."""
    modules = [module for module in IMPORTS if f"{module}.".startswith(f"distrecon.{inside}.")]
    assert modules
    prefixes = tuple(f"{name}." for name in forbidden)
    return [(module, name) for module in modules for name in IMPORTS[module] if f"{name}.".startswith(prefixes)]


def test_every_part_has_its_place_and_the_check_sees_relative_imports():
    assert {module.split(".")[1] for module in IMPORTS} == {*LAYERS, *OPEN_TO_ALL, "__init__", "__main__"}
    assert ("distrecon.api", "distrecon.engine.store.Store") in breaches("api", ["distrecon.engine"])


@pytest.mark.parametrize("part", [*LAYERS[1:], *OPEN_TO_ALL])
def test_imports_point_down(part):
    above = LAYERS[: LAYERS.index(part)] if part in LAYERS else LAYERS
    assert not breaches(part, [f"distrecon.{name}" for name in above])


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_family_knows_nothing_of_clusters_or_of_other_families(folder):
    # TGV gives the maps of DSI, on its lattice.
    others = set(FOLDERS) - {folder} - ({"dsi"} if folder == "tgv" else set())
    clusters = ["dask", "distributed", "zarr", *(f"distrecon.engine.{name}" for name in ("cluster", "dispatch", "run"))]
    assert not breaches(f"families.{folder}", [*clusters, *(f"distrecon.families.{name}" for name in others)])


def test_the_maths_loads_without_dask_zarr_or_xarray():
    maths = {
        "qsm": "background dipole echoes field inversion l1 l2 masked_tv stages unwrap",
        "dsi": "focuss ksvd linear maps methods peaks tracking wavelet_tv",
        "t2": "basis bregman epg nnls spatial voxelwise",
        "mrsi": "basis calibration dual l1 subspaces",
        "tgv": "coils encoding kernels reconstruct solver spaces",
    }
    modules = [f"distrecon.families.{folder}.{name}" for folder, names in maths.items() for name in names.split()]
    modules += [module for module in IMPORTS if module.startswith("distrecon.numerics.") and "__" not in module]
    script = f"import sys, {', '.join(modules)}; print(*{{'dask', 'distributed', 'zarr', 'xarray'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_the_public_names():
    """A name may join these lists. None may leave them."""
    assert set(distrecon.__all__) == {
        *("DistreconError", "InputError", "__version__", "bids", "convert", "demo", "dsi", "dsi_scheme", "dsi_train"),
        *("export", "lipid", "monitor", "qsm", "report", "run", "simulate", "start", "status", "t2", "tgv", "track"),
        "verify",
    }
    assert set(distrecon.plots.__all__) == {
        *("colour_fa", "convergence", "lcurve", "lipid_spectra", "mosaic", "odf_glyphs", "planes", "t2_spectra"),
        *("time_course", "volume"),
    }
    assert set(stages.__all__) == {
        "brain_mask",
        "fit_r2star",
        "forward_field",
        "invert",
        "magnitude_edges",
        "pdf",
        "reliable_mask",
        "sharp",
        "total_field",
        "unwrap_laplacian",
        "unwrap_path",
        "vsharp",
    }
    for module in (distrecon, distrecon.plots, stages):
        assert all(callable(getattr(module, name)) for name in module.__all__ if name != "__version__")


def test_the_reference_is_current():
    assert (ROOT / "docs/reference.md").read_text("utf-8") == reference(), "run make reference"
