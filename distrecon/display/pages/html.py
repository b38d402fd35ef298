"""What all pages share: templates and pictures."""

import base64
import hashlib
import io
import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from PIL import Image

from distrecon._version import __version__
from distrecon.display.numbers import number, plain
from distrecon.errors import InputError
from distrecon.io.ownership import PAGE_MARK, check_replaceable
from distrecon.storage import cause_of, write_whole

# With at most a dozen pictures, in Base64, this keeps any report under 10 MB.
_LARGEST_PICTURE_BYTES = 550_000
_URL = re.compile(r"""(?<=://)(?:[^\s/]*@)?([^\s?]*)(?:\?\S*)?""")


def write_page(path: Path, template: str, **values: Any) -> None:
    text = PAGE_MARK + _templates().get_template(template).render(**values)
    check_replaceable(path, "page")
    try:
        # A file's name need not be valid Unicode.
        write_whole(path, text.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {cause_of(error)}") from None


def _without_credentials(value: Any) -> Any:
    """Remove the user, password and query from any URL in a value that goes into a page."""
    return _URL.sub(r"\1", str(value)) if not isinstance(value, Markup) and "://" in str(value) else value


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(
        loader=loader,
        autoescape=True,
        finalize=_without_credentials,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    style = loader.get_source(templates, "style.css")[0].replace("\r", "")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    templates.globals |= {"style": Markup(style), "style_digest": digest, "version": __version__}
    templates.filters |= {"number": number, "plain": plain}
    return templates


def data_url(image: Image.Image) -> str:
    """Encode a picture as PNG, or as JPEG if noise would make that large."""
    choices: list[tuple[str, dict[str, int]]] = [("png", {"compress_level": 4})]
    choices += [("jpeg", {"quality": quality, "subsampling": 0}) for quality in (90, 75, 50, 25, 10)]
    for kind, options in choices:
        file = io.BytesIO()
        image.save(file, kind, **options)
        if file.tell() <= _LARGEST_PICTURE_BYTES:
            break
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
