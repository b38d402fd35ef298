"""The errors that distrecon reports without a traceback."""


class DistreconError(Exception):
    """A run could not finish, for a reason that the message names. The command exits with 1."""


class InputError(DistreconError, ValueError):
    """A file or a setting cannot be used. Nothing was changed, and the command exits with 2."""


class UnsuitedError(InputError):
    """The input is sound, and of a kind that the method is not for. A cohort skips it."""


def describe(error: BaseException) -> str:
    """The cause in one message. An error that nobody foresaw needs its type too."""
    if isinstance(error, DistreconError | OSError):
        return str(error)
    return "out of memory" if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"
