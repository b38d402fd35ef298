"""One folder for each family of methods. A family knows MRI and nothing of clusters."""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from distrecon.settings import Settings

from .dsi.params import DsiInputs, DsiPhantom, DsiSettings
from .mrsi.params import LipidInputs, LipidPhantom, LipidSettings
from .qsm.params import QsmInputs, QsmPhantom, QsmSettings
from .t2.params import T2Inputs, T2Phantom, T2Settings
from .tgv.params import TgvInputs, TgvPhantom, TgvSettings


class Family(NamedTuple):
    """Its folder has `job.plan(inputs, settings)`, `simulate.simulate(folder, phantom)` and `simulate.score`."""

    folder: str
    summary: str
    inputs: type[Settings]
    settings: type[Settings]
    phantom: type[Settings]
    previews: tuple[str, ...]
    """A monitor shows the first of these arrays that a block has written to."""

    def load(self, module: str) -> ModuleType:
        """Imported late, because these modules bring in the numerical libraries."""
        return import_module(f"{__name__}.{self.folder}.{module}")


FAMILIES = {
    "qsm": Family(
        "qsm",
        "map magnetic susceptibility from gradient-echo phase",
        QsmInputs,
        QsmSettings,
        QsmPhantom,
        ("chi", "r2star"),
    ),
    "dsi": Family(
        "dsi",
        "reconstruct diffusion spectra from full or undersampled q-space",
        DsiInputs,
        DsiSettings,
        DsiPhantom,
        ("gfa",),
    ),
    "t2": Family(
        "t2", "map T2 distributions and myelin water from spin echoes", T2Inputs, T2Settings, T2Phantom, ("mwf",)
    ),
    "lipid": Family(
        "mrsi",
        "suppress lipid signal in spectroscopic imaging",
        LipidInputs,
        LipidSettings,
        LipidPhantom,
        ("lipid_after", "fid"),
    ),
    "tgv": Family(
        "tgv",
        "reconstruct and denoise diffusion propagators from k-space or images",
        TgvInputs,
        TgvSettings,
        TgvPhantom,
        ("gfa",),
    ),
}
