"""A store that is not as it was written, and the libraries' ways of saying so."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from distrecon.errors import DistreconError

CHECKSUM_MESSAGE = "Stored and computed checksum do not match"
"""Zarr's words for it."""
MISSING_MESSAGE = "A chunk that was written is missing"


class DamageError(DistreconError):
    def __init__(self, store: str, cause: str):
        super().__init__(store, cause)

    def __str__(self) -> str:
        return "{}: the store is damaged: {}. Add --repair to the command that made it".format(*self.args)


@contextmanager
def reading_chunks(store: object, name: str) -> Iterator[None]:
    """Name a chunk that fails its checksum as such."""
    try:
        yield
    except ValueError as error:
        if str(error) == MISSING_MESSAGE:
            raise DamageError(str(store), f"a chunk of {name!r} is missing") from None
        if CHECKSUM_MESSAGE not in str(error):
            raise
        raise DamageError(str(store), f"a chunk of {name!r} fails its checksum") from None


@contextmanager
def reading_metadata(store: object, what: str) -> Iterator[None]:
    """Zarr and xarray report bad metadata by whichever error their code runs into."""
    try:
        yield
    except (FileNotFoundError, json.JSONDecodeError):
        raise DamageError(str(store), f"{what} is missing") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError) as error:
        raise DamageError(str(store), f"the metadata of {what} is wrong ({error!s:.100})") from None
    except RecursionError:
        raise DamageError(str(store), f"the metadata of {what} is nested too deeply") from None
