"""Text files, in the encodings that editors and shells save them in."""

import codecs
from pathlib import Path

from distrecon.errors import InputError
from distrecon.locations import cause_of, open_binary

MAX_BYTES = 16 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    try:
        with open_binary(path, 2**16) as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {cause_of(error)}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_BYTES // 2**20} MiB for a text file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Only numbers and ASCII keys are read, so a name in some legacy code page may come out garbled.
    return data.decode(encoding, errors="replace")
