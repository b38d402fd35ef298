"""One folder for each family of methods. A family knows MRI and nothing of clusters."""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from distrecon.settings import Settings

from .qsm.params import QsmInputs, QsmPhantom, QsmSettings


class Family(NamedTuple):
    """Its folder has `job.plan(inputs, settings)`, `simulate.simulate(folder, phantom)` and `simulate.score`."""

    folder: str
    summary: str
    inputs: type[Settings]
    settings: type[Settings]
    phantom: type[Settings]

    def load(self, module: str) -> ModuleType:
        """Imported late, because these modules bring in the numerical libraries."""
        return import_module(f"{__name__}.{self.folder}.{module}")


FAMILIES = {
    "qsm": Family("qsm", "map magnetic susceptibility from gradient-echo phase", QsmInputs, QsmSettings, QsmPhantom)
}
