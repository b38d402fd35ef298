"""Text files, in the encodings that editors and shells save them in."""

import json
from pathlib import Path

from distrecon.errors import InputError
from distrecon.storage import cause_of, open_binary

MAX_BYTES = 16 * 2**20


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    try:
        with open_binary(path, 2**16) as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {cause_of(error)}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: over the limit of {max_bytes // 2**20} MiB for such a file")
    return decode(data)


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. All line ends become line feeds.

    A character of a legacy code page comes out as U+FFFD, which is in no number and no key.
    """
    text = data.decode(json.detect_encoding(data), errors="replace")
    # Editors on DOS end a file with Ctrl-Z, and C programs with a zero.
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
