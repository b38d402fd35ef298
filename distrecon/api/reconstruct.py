"""The functions that write a store."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

from distrecon.workflow.commands import run_command

from . import keywords as kw
from .signatures import declared

if TYPE_CHECKING:
    from xarray import Dataset

    from distrecon.workflow.execute import Plan

    from .argument_types import Output, Source


def opened(result: Any) -> Any:
    """Open a store as a Dataset, and pass anything else on."""
    from distrecon.engine.store.reading import open_dataset
    from distrecon.engine.store.store import Store

    return open_dataset(result) if isinstance(result, Store) else result


@overload
def qsm(
    source: Source = None, output: Output = None, *, dry_run: Literal[False] = False, **settings: Unpack[kw.QsmKeywords]
) -> Dataset: ...
@overload
def qsm(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.QsmKeywords]
) -> Plan: ...
@overload
def qsm(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.QsmKeywords]
) -> Dataset | Plan: ...
@declared
def qsm(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Map magnetic susceptibility, and return an `xarray.Dataset` with `chi` in ppm.

    The Dataset reads lazily from `output`, or is held in memory if there is none. Images may be
    paths or xarray objects. The work runs on the current Dask client, if there is one. With
    `dry_run=True` the result is the plan instead.
    """
    return opened(run_command("qsm", {"source": source, "output": output, **settings}))


@overload
def dsi(
    source: Source = None, output: Output = None, *, dry_run: Literal[False] = False, **settings: Unpack[kw.DsiKeywords]
) -> Dataset: ...
@overload
def dsi(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.DsiKeywords]
) -> Plan: ...
@overload
def dsi(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.DsiKeywords]
) -> Dataset | Plan: ...
@declared
def dsi(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Reconstruct diffusion spectra, and return `peaks`, `odf_sh` and scalar maps as `qsm` does its result."""
    return opened(run_command("dsi", {"source": source, "output": output, **settings}))


@overload
def dsi_train(
    source: Source = None,
    output: Output = None,
    *,
    dry_run: Literal[False] = False,
    **settings: Unpack[kw.DsiTrainKeywords],
) -> Dataset: ...
@overload
def dsi_train(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.DsiTrainKeywords]
) -> Plan: ...
@overload
def dsi_train(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.DsiTrainKeywords]
) -> Dataset | Plan: ...
@declared
def dsi_train(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Learn a model from one or a list of fully sampled scans. `dsi` takes the path of its store as `model`."""
    return opened(run_command("dsi-train", {"source": source, "output": output, **settings}))


@overload
def t2(
    source: Source = None, output: Output = None, *, dry_run: Literal[False] = False, **settings: Unpack[kw.T2Keywords]
) -> Dataset: ...
@overload
def t2(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.T2Keywords]
) -> Plan: ...
@overload
def t2(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.T2Keywords]
) -> Dataset | Plan: ...
@declared
def t2(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Fit T2 distributions, and return them with `mwf` and other maps as `qsm` does its result."""
    return opened(run_command("t2", {"source": source, "output": output, **settings}))


@overload
def lipid(
    source: Source = None,
    output: Output = None,
    *,
    dry_run: Literal[False] = False,
    **settings: Unpack[kw.LipidKeywords],
) -> Dataset: ...
@overload
def lipid(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.LipidKeywords]
) -> Plan: ...
@overload
def lipid(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.LipidKeywords]
) -> Dataset | Plan: ...
@declared
def lipid(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Suppress lipid in spectroscopic imaging, and return `fid` and its maps as `qsm` does its result."""
    return opened(run_command("lipid", {"source": source, "output": output, **settings}))


@overload
def tgv(
    source: Source = None, output: Output = None, *, dry_run: Literal[False] = False, **settings: Unpack[kw.TgvKeywords]
) -> Dataset: ...
@overload
def tgv(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.TgvKeywords]
) -> Plan: ...
@overload
def tgv(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.TgvKeywords]
) -> Dataset | Plan: ...
@declared
def tgv(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Reconstruct diffusion propagators under a five-dimensional prior, and return what `dsi` does."""
    return opened(run_command("tgv", {"source": source, "output": output, **settings}))


@overload
def convert(
    source: Source = None,
    output: Output = None,
    *,
    dry_run: Literal[False] = False,
    **settings: Unpack[kw.ConvertKeywords],
) -> Dataset: ...
@overload
def convert(
    source: Source = None, output: Output = None, *, dry_run: Literal[True], **settings: Unpack[kw.ConvertKeywords]
) -> Plan: ...
@overload
def convert(
    source: Source = None, output: Output = None, *, dry_run: bool, **settings: Unpack[kw.ConvertKeywords]
) -> Dataset | Plan: ...
@declared
def convert(source: Source = None, output: Output = None, **settings: Any) -> Dataset | Plan:
    """Copy a scan into a chunked store that every command reads, and return it as `qsm` does its result."""
    return opened(run_command("convert", {"source": source, "output": output, **settings}))
