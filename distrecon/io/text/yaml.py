"""YAML files as plain mappings, lists and text.

Every value stays text, as on a command line, and its setting gives it a type. So `1e-3` is a number where one is
wanted, and `010`, `no` and `1:30:00` are not the numbers and booleans that YAML 1.1 makes of them.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from distrecon.errors import InputError

from .encodings import read_text

MAX_CHARACTERS = 2**18
MAX_DEPTH = 16
_NULLS = ("", "~", "null", "Null", "NULL")


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path), str(path))


def parse_yaml(text: str, name: str) -> Any:
    """Parse one document. Return None for a text with no content."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{name}: over the limit of {MAX_CHARACTERS:,} characters for YAML")
    # Web pages indent with spaces that do not break.
    text = text.replace("\xa0", " ")
    # YAML allows a tab in a line that is blank or a comment, and libyaml does not.
    text = re.sub(r"(?m)^[ \t]++(?=#|$)", "", text)
    try:
        documents = _documents(text, name)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = ". Indent with spaces" if re.match(" *\t", "".join(text.splitlines()[line - 1 : line])) else ""
        hint = ". Put a path with backslashes in single quotes" if "escape" in str(error.problem) else hint
        raise InputError(f"{name}: line {line}: not valid YAML: {error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}: line {line}: not YAML: it holds the character U+{error.character:04X}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise (error if isinstance(error, InputError) else InputError(f"{name}: not YAML: {error}")) from None
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise InputError(f"{name}: holds {len(documents)} YAML documents, and one is expected")
    return documents[0] if documents else None


def _documents(text: str, name: str) -> list[Any]:
    # libyaml takes the tabs that YAML allows between words, and the parser in Python does not.
    events = yaml.parse(text, yaml.CBaseLoader)
    return [_node(next(events), events, name, 0) for event in events if isinstance(event, yaml.DocumentStartEvent)]


def _node(event: Any, events: Iterator[Any], name: str, depth: int) -> Any:
    def refuse(cause: str, at: Any = event) -> InputError:
        return InputError(f"{name}: line {at.start_mark.line + 1}: {cause}")

    if isinstance(event, yaml.AliasEvent):
        raise refuse("aliases are not read. Put a value that repeats under variables, and quote one that starts with *")
    if event.tag is not None:
        raise refuse("tags are not read. Quote a value that starts with !")
    if isinstance(event, yaml.ScalarEvent):
        if "\ufffd" in event.value:
            raise refuse("a character is not UTF-8. Save the file as UTF-8")
        return None if not event.style and event.value in _NULLS else event.value
    if depth == MAX_DEPTH:
        raise refuse(f"nested more than {MAX_DEPTH} deep")
    items, mapping = [], {}
    while not isinstance(inner := next(events), yaml.CollectionEndEvent):
        item = _node(inner, events, name, depth + 1)
        if isinstance(event, yaml.SequenceStartEvent):
            items.append(item)
        elif not isinstance(item, str):
            raise refuse("a key must be a word", inner)
        elif item in mapping:
            raise refuse(f"{item[:60]!r} is given twice", inner)
        else:
            mapping[item] = _node(next(events), events, name, depth + 1)
    return items if isinstance(event, yaml.SequenceStartEvent) else mapping
