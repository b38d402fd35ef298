"""What BIDS asks of the sidecar of a derived map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.families.family import Bids
from distrecon.io.bids.sidecar import read_sidecars

# Parameters of the acquisition, and nothing that could name a person.
_ACQUISITION = (
    *("MagneticFieldStrength", "Manufacturer", "ManufacturersModelName", "PulseSequenceType", "TaskName"),
    *("EchoTime", "FlipAngle", "RepetitionTime", "RepetitionTimeExcitation", "BodyPart", "BodyPartDetails"),
)
MAP_KEYS = (
    *("Description", "Type", "Units", "SkullStripped", "EstimationAlgorithm", "ReferenceRegion", *_ACQUISITION),
    *("ResonantNucleus", "SpectrometerFrequency", "SpectralWidth"),
)
"""All that `describe_map` may give."""


def acquisition_facts(sources: Sequence[Path]) -> dict[str, Any]:
    """From the sources' sidecars: what they share, and the echo times as a list."""
    try:
        sidecars = read_sidecars(sources)
        times = sorted({time for sidecar in sidecars for time in sidecar.numbers("EchoTime")})
    except InputError:
        # A method that needs a sidecar has refused a bad one by now.
        return {}
    facts = {}
    for key in _ACQUISITION:
        values = [sidecar.entries[key][0] for sidecar in sidecars if key in sidecar.entries]
        if values and all(value == values[0] for value in values) and not any(key in s.doubts for s in sidecars):
            facts[key] = values[0]
    return facts | ({"EchoTime": times} if len(times) > 1 else {})


def describe_map(name: str, attrs: Mapping[str, Any], names: Bids, facts: Mapping[str, Any]) -> dict[str, Any]:
    """`attrs` are those of the array `name`."""
    if name.endswith("mask"):
        return {"Description": attrs["long_name"], "Type": "Brain" if name == "mask" else "ROI"}
    sidecar = {"Description": attrs["long_name"], "Units": attrs["units"], "SkullStripped": names.skull_stripped}
    if attrs["units"] == "a.u.":
        sidecar["Units"] = "arbitrary"
    sidecar |= {**names.sidecars.get(name, {}), **facts}
    if "reference_region" in attrs:
        sidecar["ReferenceRegion"] = attrs["reference_region"]
    if "repetition_time_s" in attrs:
        sidecar["RepetitionTime"] = attrs["repetition_time_s"]
    if header := attrs.get("nifti_mrs"):
        stated = {key: header["extension"].get(key) for key in ("ResonantNucleus", "SpectrometerFrequency", "EchoTime")}
        sidecar |= {key: value for key, value in stated.items() if value is not None}
        sidecar["SpectralWidth"] = 1 / header["dwell_s"]
    return sidecar
