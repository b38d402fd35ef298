"""JSON that others wrote, read within limits; and JSON that any other reader accepts."""

import json
import math
import re
from typing import Any, NamedTuple

import numpy as np

from distrecon.errors import InputError

MAX_DEPTH = 64
MAX_CONTAINERS = 2**19


class JsonObject(NamedTuple):
    content: dict[str, Any]
    repeated: set[str]
    """Its keys that are given more than once, with different values. JSON does not say which of those holds."""


def parse_object(text: str, name: str) -> JsonObject:
    """Parse a JSON object. Control characters in strings are allowed, since converters copy them from DICOM."""
    if not text.strip():
        raise InputError(f"{name} is empty")
    # Each takes some 60 bytes of memory for 3 of text.
    if text.count("[") + text.count("{") > MAX_CONTAINERS:
        raise InputError(f"{name} is over the limit of {MAX_CONTAINERS:,} lists and objects")
    outermost: list[tuple[str, Any]] = []

    def build(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal outermost
        outermost = pairs
        return dict(pairs)

    try:
        # Text that was pasted from a web page is indented with spaces that do not break.
        content = json.loads(
            text.replace("\xa0", " ") if "\n\xa0" in text else text, strict=False, object_pairs_hook=build
        )
        check_depth(content, name)
    except RecursionError:
        raise _too_deep(name) from None
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {error}{_hint(text, error.pos)}") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name} is not valid JSON: a number has thousands of digits") from None
    if not isinstance(content, dict):
        raise InputError(f"{name} must be a JSON object, in braces")
    return JsonObject(content, {key for key, value in outermost if value is not content[key] and value != content[key]})


def _hint(text: str, at: int) -> str:
    if text.startswith(("//", "/*", "#"), at):
        return ". JSON has no comments"
    if re.search(r",\s*[]}]", text[max(at - 80, 0) : at + 80]):
        return ". Remove the comma after the last item"
    # In some Asian code pages the second byte of a character can be a backslash.
    return ". Save it as UTF-8" if "\ufffd" in text[max(at - 2, 0) : at] else ""


def check_depth(value: Any, name: str, levels: int = MAX_DEPTH) -> None:
    level = [value]
    for _ in range(levels + 1):
        containers = (item for item in level if isinstance(item, dict | list))
        level = [inner for item in containers for inner in (item.values() if isinstance(item, dict) else item)]
        if not level:
            return
    raise _too_deep(name)


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} is nested more than {MAX_DEPTH} deep")


def standard(value: Any) -> Any:
    """Replace NumPy's numbers by Python's, and NaN and the infinities, which JSON does not have, by None."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: standard(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [standard(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
