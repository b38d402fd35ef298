"""The shape of the project: the direction of its imports, its public names, and its generated reference."""

import ast
import graphlib
import itertools
import subprocess
import sys
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import distrecon
from distrecon.cli.reference import reference
from distrecon.families.qsm import stages

ROOT = Path(__file__).parents[1]
LAYERS = [
    "cli",
    "api",
    "plugins",
    "plots",
    "live",
    "workflow",
    "families",
    "anatomy",
    "display",
    "engine",
    "io",
    "numerics",
]
OPEN_TO_ALL = ["settings", "storage", "errors", "constants", "_version"]
FOLDERS = ["qsm", "dsi", "t2", "mrsi", "tgv", "custom"]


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
    assert breaches("families.qsm.job", ["distrecon.families.qsm.methods"])


@pytest.mark.parametrize("part", [*LAYERS[1:], *OPEN_TO_ALL])
def test_imports_point_down(part):
    above = LAYERS[: LAYERS.index(part)] if part in LAYERS else LAYERS
    assert not breaches(part, [f"distrecon.{name}" for name in above])


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_family_knows_nothing_of_clusters_or_of_other_families(folder):
    # TGV gives the maps of DSI, on its lattice, and χ-separation reads the stores of T2.
    others = set(FOLDERS) - {folder, {"tgv": "dsi", "qsm": "t2"}.get(folder)}
    clusters = ["dask", "distributed", "zarr", "distrecon.engine.cluster", "distrecon.engine.run"]
    assert not breaches(f"families.{folder}", [*clusters, *(f"distrecon.families.{name}" for name in others)])


def test_only_the_storage_layer_tells_a_disk_from_a_url():
    knowing = [f"distrecon.storage.{name}" for name in ("disk.Disk", "remote", "s3")]
    assert breaches("storage", knowing)
    assert not [found for part in LAYERS for found in breaches(part, ["fsspec", "s3fs", "upath", *knowing])]


def module_of(name):
    while name not in IMPORTS and f"{name}.__init__" not in IMPORTS:
        name = name.rpartition(".")[0]
    return name if name in IMPORTS else f"{name}.__init__"


def test_no_imports_run_in_a_circle_between_files_or_between_folders():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = {}
    for module, names in IMPORTS.items():
        for other in {module_of(name) for name in names if name.startswith("distrecon.")} - {module}:
            ours, theirs = module.split("."), other.split(".")
            depth = 1 + next(place for place, word in enumerate(ours) if word != theirs[place])
            graph.setdefault(module, set()).add(other)
            graph.setdefault(".".join(ours[:depth]), set()).add(".".join(theirs[:depth]))
    assert "distrecon.engine.store" in graph["distrecon.engine.run"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("folder", FOLDERS[:-1])
def test_the_maths_of_a_family_stands_below_the_rest_of_it(folder):
    rest = [f"distrecon.families.{folder}.{part}" for part in ("reading", "job", "phantom", "report")]
    assert not breaches(f"families.{folder}.methods", [*rest, "distrecon.engine", "distrecon.display"])


def test_the_maths_loads_without_dask_zarr_or_xarray():
    modules = [
        name.removesuffix(".__init__") for name in IMPORTS if {"methods", "numerics"} & set(name.split(".")[:-1])
    ]
    modules.append(stages.__name__)
    script = f"import sys, {', '.join(modules)}; print(*{{'dask', 'distributed', 'zarr', 'xarray'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_the_public_names():
    """A name may join these lists. None may leave them."""
    assert set(distrecon.__all__) == {
        *("DistreconError", "InputError", "__version__", "bids", "convert", "demo", "dsi", "dsi_scheme", "dsi_train"),
        *("export", "lipid", "monitor", "qsm", "report", "run", "simulate", "start", "status", "t2", "tgv", "track"),
        *("inspect", "map_frames", "map_voxels", "regions", "verify"),
    }
    assert set(distrecon.plugins.__all__) == {
        *("Bids", "Family", "ImageInputs", "Phantom", "Settings", "magnitudes_of", "plan_frames", "plan_voxels"),
        "setting",
    }
    assert set(distrecon.plots.__all__) == {
        *("colour_fa", "convergence", "lcurve", "lipid_spectra", "mosaic", "odf_glyphs", "planes", "t2_spectra"),
        *("regions", "time_course", "volume"),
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
    for module in (distrecon, distrecon.plots, distrecon.plugins, stages):
        assert all(callable(getattr(module, name)) for name in module.__all__ if name != "__version__")


def test_the_pinned_versions_satisfy_the_project_and_name_no_host():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = [Requirement(line) for line in (ROOT / "requirements-dev.txt").read_text().splitlines()]
    assert all(not pin.url and str(pin.specifier).startswith("==") for pin in pins)
    for wanted in map(
        Requirement, itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    ):
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == canonicalize_name(wanted.name)]
        assert wanted.name == "distrecon" or (versions and all(map(wanted.specifier.contains, versions))), (
            "run make pins"
        )


def test_the_reference_is_current():
    assert (ROOT / "docs/reference.md").read_text("utf-8") == reference(), "run make reference"


@pytest.mark.slow
def test_the_benchmarks_can_be_imported():
    subprocess.run([sys.executable, "-m", "benchmarks", "--help"], cwd=ROOT, check=True, capture_output=True)
