"""What a cohort's index shows of a result. Its report carries this, so that a current one need not be made again."""

from __future__ import annotations

import base64
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image

from distrecon.display.plots.orientation import chosen_voxel, doubt, main_view
from distrecon.display.plots.scales import Scale
from distrecon.display.plots.slices import colours, content_box, panel
from distrecon.display.section import Metric, Section
from distrecon.io.ownership import PAGE_MARK
from distrecon.storage import read_start

from .html import data_url

if TYPE_CHECKING:
    import xarray as xr

_THUMBNAIL_PIXELS = 160
_HEAD_BYTES = 2**17


class Thumbnail(NamedTuple):
    url: str
    size_mm: list[float]
    letters: str
    title: str
    scale: Scale | None


class Summary(NamedTuple):
    stamp: str
    """Changes with the result, and with anything else that its page shows."""
    metrics: list[Metric]
    thumbnail: Thumbnail | None

    def encoded(self) -> str:
        return base64.b64encode(json.dumps(self).encode()).decode()


def read_summary(page: Path) -> Summary | None:
    """Read the summary that a report holds. Return None if there is none."""
    head = read_start(page, _HEAD_BYTES).decode(errors="replace")
    found = re.search(r'<meta name="distrecon-summary" content="([^"]*)">', head)
    if not head.startswith(PAGE_MARK) or not found:
        return None
    try:
        stamp, metrics, small = json.loads(base64.b64decode(found[1]))
        thumbnail = small and Thumbnail._make([*small[:-1], small[-1] and Scale(*small[-1])])
        return Summary(stamp, [Metric(*metric) for metric in metrics], thumbnail)
    except (ValueError, TypeError):
        return None


def thumbnail(result: xr.Dataset, section: Section) -> Thumbnail | None:
    """Draw the central slice of the main map, on a scale that all results of its kind share."""
    if "mask" not in result and not (section.thumbnail and "affine" in result.attrs):
        return None
    shown = (section.thumbnail or section.styles.read)(result)
    view = main_view(shown.grid)
    whole = panel(view, chosen_voxel(shown.grid, shown.mask, None)[view.through], shown.values, shown.mask)
    part = whole.part(content_box([whole]))
    image = Image.fromarray((255 * colours(part, shown.scale)[::-1]).round().astype(np.uint8))
    image.thumbnail((_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS))
    letters = "" if doubt(shown.grid) else view.letters
    return Thumbnail(data_url(image.quantize(255)), part.size_mm.tolist(), letters, shown.title, shown.scale)
