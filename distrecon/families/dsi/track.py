"""From a store's peaks to a file of streamlines."""

from dataclasses import dataclass
from pathlib import Path

from distrecon.engine.store.reading import open_contents
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.images import read_mask
from distrecon.io.tracts import check_target, write_tracts

from .methods.maps.tractography import track
from .settings import TrackSettings


@dataclass(frozen=True)
class Tracts:
    """The outcome of `track`. Printing it gives the command's text."""

    path: Path
    streamlines: int

    def __str__(self) -> str:
        return f"{self.streamlines:,} streamlines in {self.path}"


def track_store(store: Store, path: Path, settings: TrackSettings) -> Tracts:
    manifest, arrays = open_contents(store)
    if "peaks" not in arrays:
        raise InputError(f"{store}: holds a {manifest['kind']} result, and tracking needs one of dsi or tgv")
    check_target(path)
    peaks, fa, mask = (arrays[name][...] for name in ("peaks", "fa", "mask"))
    grid, allowed = Grid.from_attrs(mask.shape, arrays["mask"].attrs), mask & (fa >= settings.min_fa)
    seed_mask = allowed if settings.seed_mask is None else read_mask(settings.seed_mask, "seed_mask", grid)[0]
    streamlines = track(peaks, allowed, seed_mask, grid, settings)
    if not streamlines:
        raise InputError(f"{store}: no streamline was found. Lower --min-fa or --min-length, or check --seed-mask")
    write_tracts(path, streamlines, grid, settings.overwrite)
    return Tracts(path, len(streamlines))
