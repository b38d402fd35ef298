"""The errors that distrecon reports without a traceback."""


class DistreconError(Exception):
    """A run could not finish, for a reason that the message names. The command exits with 1."""


class InputError(DistreconError, ValueError):
    """A file or a setting cannot be used. Nothing was changed, and the command exits with 2."""


class UnsuitedError(InputError):
    """The input is sound, and of a kind that the method is not for. A cohort skips it."""


class FailedCheckError(InputError):
    """The data shows that the result would be wrong. If a stage raises this, the store that was begun is removed."""

    def __str__(self) -> str:
        return f"{self.args[0]}. To go on all the same, add --force"


class DamageError(DistreconError):
    """A store is not as it was written."""

    def __init__(self, store: object, cause: str):
        super().__init__(str(store), cause)

    def __str__(self) -> str:
        return "{}: the store is damaged: {}. Add --repair to the command that made it".format(*self.args)


def describe(error: BaseException) -> str:
    """Put an error into one message. An unexpected one is named by its type too."""
    if isinstance(error, DistreconError | OSError):
        return str(error)
    return "out of memory" if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"
