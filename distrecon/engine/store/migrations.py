"""Everything that is known about the stores of earlier releases.

`migrated` presents an old manifest as today's, in memory. `correction` says whether its result may still be used.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Manifest = Mapping[str, Any]

FORMAT_VERSION = 2
FORMAT_WITHOUT_RECORD = 1
"""It kept the manifest in the root's attributes alone."""

# By kind of store: the settings that some release lacked, each with the value that has the same effect as that.
_ADDED_SETTINGS: Mapping[str, Mapping[str, Any]] = {
    "dsi-model": {"noise": None},
    "qsm": {"force": False},
    "t2": {"slice_profile": "none"},
}


class Correction(NamedTuple):
    version: tuple[int, int]
    """The first release with the corrected method."""
    reason: str
    applies: Callable[[Manifest], bool] = lambda manifest: True


def _warned_of(words: str) -> Callable[[Manifest], bool]:
    return lambda manifest: any(words in warning for warning in manifest["warnings"])


_FALSE_OVERFLOW = Correction((0, 2), "it could take int16 with an intercept for overflow", _warned_of("overflowed"))
_CORRECTIONS: Mapping[str, list[Correction]] = {
    "scan": [_FALSE_OVERFLOW, Correction((0, 2), "it filled in NaN voxels", _warned_of("interpolated"))],
    "qsm": [
        Correction((0, 3), "it corrected neither motion nor the phase's sign, and streaked at veins"),
        Correction(
            (0, 5),
            "masked-tv took the field of white matter for noise, which left real heads blotchy",
            lambda manifest: manifest["settings"].get("method") == "masked-tv",
        ),
    ],
    "dsi": [Correction((0, 4), "it kept the noise floor", lambda manifest: "md" not in manifest["arrays"])],
    "t2": [
        Correction(
            (0, 4),
            "it read myelin water too low",
            lambda manifest: "mwf" in manifest["arrays"] and "fnr" not in manifest["arrays"],
        )
    ],
    "tgv": [_FALSE_OVERFLOW],
}


def method_revision(kind: str) -> int:
    """Count the corrections of a method so far, so that results from before and after one differ in fingerprint."""
    return len(_CORRECTIONS.get(kind, ()))


def correction(manifest: Manifest) -> str | None:
    """Explain why a result is out of date, if its method has been corrected since it was made."""
    made_by = manifest["versions"]["distrecon"]
    version = tuple(map(int, re.findall(r"\d{1,9}", made_by)[:2]))
    for known in _CORRECTIONS.get(manifest["kind"], ()):
        if version < known.version and known.applies(manifest):
            return f"was made by distrecon {made_by}, whose method has since been corrected: {known.reason}"
    return None


def migrated(manifest: Manifest) -> dict[str, Any]:
    """Fill in what a valid manifest of an earlier release leaves out."""
    kind, asked, used = manifest["kind"], dict(manifest["request"]["settings"]), dict(manifest["settings"])
    if manifest["distrecon_format"] == 1 and kind == "qsm":
        # `flip_phase` was false where the sign was left to the data, unless `find_sign` was false too.
        is_given = asked.pop("find_sign", None) is False or asked.get("flip_phase")
        asked["flip_phase"] = asked.get("flip_phase") if is_given else None
    if kind == "dsi-model" and "noise" not in used:
        # It learned from signals with their noise floor.
        used["noise"] = 0
    added = _ADDED_SETTINGS.get(kind, {})
    request = {**manifest["request"], "settings": {**added, **asked}}
    return {**manifest, "request": request, "settings": {**dict.fromkeys(asked), **added, **used}}
