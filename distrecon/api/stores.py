"""The functions that read a store."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from distrecon.families.dsi.settings import TrackSettings
from distrecon.settings import refuse_unknown
from distrecon.storage import as_path, is_location, storage_errors
from distrecon.workflow.settings import RegionOptions, ReportOptions

from . import keywords as kw
from .signatures import declared

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from distrecon.engine.store.integrity import Verdict
    from distrecon.engine.store.store import Status
    from distrecon.families.dsi.track import Tracts

    from .argument_types import PathLike


@storage_errors()
def verify(store: PathLike) -> Verdict:
    """Check every chunk of a complete store against its checksum. Gives `chunks` and `faults`."""
    from distrecon.engine.store import integrity
    from distrecon.engine.store.store import Store

    return integrity.verify(Store(store))


@storage_errors()
def status(store: PathLike) -> Status:
    """Return a store's progress: `complete`, `blocks_done`, `blocks_total`, `stages` and `warnings`."""
    from distrecon.engine.store.store import Store

    return Store(store).status()


@storage_errors()
def export(store: PathLike, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
    """Write each spatial array of a complete store as `folder/<name>.nii.gz`, and return the paths."""
    from distrecon.engine.store.reading import open_contents
    from distrecon.engine.store.store import Store
    from distrecon.workflow.export import export_nifti, in_folder

    return export_nifti(open_contents(Store(store)), in_folder(as_path(folder)), overwrite)


@declared
@storage_errors()
def report(source: PathLike | Dataset, output: PathLike | None = None, **settings: Unpack[kw.ReportKeywords]) -> Path:
    """Write one self-contained HTML page of a store or a Dataset, and return its path. `X.zarr` gives `X.html`.

    The output folder of `bids` gives a page for each result, and an index.
    """
    refuse_unknown(settings, ReportOptions)
    options = ReportOptions.take(settings)

    from distrecon.workflow.cohort.derivatives import is_cohort
    from distrecon.workflow.report import write_report

    if is_location(source) and is_cohort(folder := as_path(source).expanduser().absolute()):
        from distrecon.workflow.cohort.report import write_cohort_report

        return write_cohort_report(folder, output, options)
    return write_report(source, output)


@declared
@storage_errors()
def regions(
    source: PathLike | Dataset, output: PathLike | None = None, **settings: Unpack[kw.RegionsKeywords]
) -> DataFrame:
    """Tabulate a result, or the output folder of `bids`: a row for each scan, map, frame and region of `labels`.

    Gives a `pandas.DataFrame`, which is also written to `output` if that names a .tsv or .csv file.
    """
    refuse_unknown(settings, RegionOptions)
    options = RegionOptions.take(settings)

    from distrecon.workflow.tabulate import tabulate

    return tabulate(source, None if output is None else as_path(output), options)


@declared
@storage_errors()
def track(store: PathLike, output: PathLike, **settings: Unpack[kw.TrackKeywords]) -> Tracts:
    """Follow the peaks of a `dsi` or `tgv` store into a .trk or .tck file. Gives `path` and `streamlines`."""
    refuse_unknown(settings, TrackSettings)
    chosen = TrackSettings.take(settings)

    from distrecon.engine.store.store import Store
    from distrecon.families.dsi.track import track_store

    return track_store(Store(store), as_path(output), chosen)
