"""Quantitative susceptibility mapping. `stages` holds the public NumPy functions."""

from distrecon.families.family import Bids, Confounds, Family, Parts, Phantom

from .phantom.settings import QsmPhantom
from .settings import QsmInputs, QsmSettings

_GRADIENT_ECHOES = ("MEGRE", "GRE", "T2starw", "T2star", "FLASH", "swi", "bold")


def _complex_echoes(suffix: str, parts: Parts) -> list[str]:
    magnitude = parts.get("mag") or parts.get(None) or []
    first, second = (magnitude, parts["phase"]) if "phase" in parts else (parts.get("real", []), parts.get("imag", []))
    # One echo of EPI cannot tell the field from the coil's phase.
    return [*first, *second] if suffix in _GRADIENT_ECHOES and len(second) > (suffix == "bold") else []


QSM = Family(
    "qsm",
    "map magnetic susceptibility from gradient-echo phase",
    QsmInputs,
    QsmSettings,
    plan=f"{__name__}.job.plan:plan",
    report=f"{__name__}.report.section:SECTION",
    phantom=Phantom(QsmPhantom, f"{__name__}.phantom.simulate:simulate", f"{__name__}.phantom.simulate:score"),
    bids=Bids(
        _complex_echoes,
        by_default=True,
        endings={
            "chi": "Chimap",
            "r2star": "R2starmap",
            "chi_para": "desc-paramagnetic_Chimap",
            "chi_dia": "desc-diamagnetic_Chimap",
            "swi": "swi",
            "swi_mip": "minIP",
            "magnitude": "desc-preproc_bold",
            "confounds": "desc-confounds_timeseries",
        },
        sidecars={"chi": {"EstimationAlgorithm": "phase unwrapping, background field removal and dipole inversion"}},
        ignored=(
            "**/func/*_Chimap.*",
            "**/func/*_R2starmap.*",
            "*_swi.*",
            "*_minIP.*",
            "*_timeseries.*",
            "**/anat/*_bold.*",
        ),
        companions={"r2": ("R2map", "T2map")},
    ),
    previews=("chi", "r2star"),
    bad_frames=f"{__name__}.job.notes:bad_frames",
    recovery=f"{__name__}.job.notes:recovery",
    confounds=Confounds(f"{__name__}.job.confounds:confounds_of", frozenset({"magnitude", "brain_mask", "drift"})),
)
