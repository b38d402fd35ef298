"""Draws the manual's pictures from phantoms: python docs/picture.py docs"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import distrecon
from distrecon import plots
from distrecon.display.plots.figure import Picture
from distrecon.families.qsm import stages
from distrecon.families.qsm.phantom.model import simulate_head

WIDTH = 1400
EXAMPLE = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def row(*figures: Picture) -> Image.Image:
    """Side by side at one height, as wide as the picture."""
    ratios = [figure.get_figwidth() / figure.get_figheight() for figure in figures]
    height = round(WIDTH / sum(ratios))
    strip, left = Image.new("RGB", (WIDTH, height), "white"), 0
    for figure in figures:
        image = Image.open(io.BytesIO(figure.png(dpi=height / figure.get_figheight())))
        strip.paste(image, (left, 0))
        left += image.width
    return strip


def readme(output: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        qsm = distrecon.qsm(distrecon.simulate("qsm", Path(folder, "qsm"), voxel_size=1.5, frames=1))
        dsi = distrecon.dsi(distrecon.simulate("dsi", Path(folder, "dsi")))
        t2 = distrecon.t2(distrecon.simulate("t2", Path(folder, "t2"), shape=(132, 156, 1)), spatial="hybrid")
        lipid = distrecon.lipid(distrecon.simulate("lipid", Path(folder, "lipid")))
    rows = [
        row(plots.planes(qsm), plots.planes(t2, "mwf")),
        row(plots.odf_glyphs(dsi, size=10), plots.lipid_spectra(lipid)),
    ]
    picture = Image.new("RGB", (WIDTH, sum(strip.height for strip in rows)))
    for number, strip in enumerate(rows):
        picture.paste(strip, (0, sum(above.height for above in rows[:number])))
    picture.save(output, optimize=True)


def t2_maps(output: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result = distrecon.t2(distrecon.simulate("t2", folder, shape=(132, 156, 1), snr=300))
    row(plots.planes(result, "mwf"), plots.planes(result, "mono_t2")).save(output, optimize=True)


def mask_outline(output: Path) -> None:
    head = simulate_head((2, 2, 2), (10,), detailed=True)
    image = np.abs(next(head.frames(0, 1, 50, 0)))
    mask, figure = stages.brain_mask(image, head.voxel_size_mm), Figure((9, 3), layout="constrained")
    for ax, plane in zip(figure.subplots(1, 3), (np.s_[:, :, 40], np.s_[:, 60], np.s_[56]), strict=True):
        ax.imshow(image[plane].T, origin="lower", cmap="gray")
        ax.contour(mask[plane].T, [0.5], colors="red", linewidths=1)
        ax.set_axis_off()
    figure.savefig(output, dpi=100, facecolor="black")


def from_examples(page: Path) -> None:
    """The pictures that a page's examples save, so that a reader who types them sees the same."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names: dict[str, object] = {}
        for language, example in EXAMPLE.findall(page.read_text("utf-8")):
            if language == "python":
                exec(example, names)
            elif language == "sh":
                subprocess.run(["sh", "-ec", example], check=True)
        for file in Path().glob("*.png"):
            Image.open(file).convert("RGB").quantize(255).save(page.parent / "pictures" / file.name, optimize=True)


if __name__ == "__main__":
    docs = Path(sys.argv[1]).absolute()
    readme(docs / "pictures/overview.png")
    t2_maps(docs / "pictures/t2.png")
    mask_outline(docs / "pictures/mask.png")
    from_examples(docs / "tutorial.md")
    from_examples(docs / "swi.md")
