"""The error that users are meant to read."""

from os import PathLike


class EustaceError(Exception):
    """A problem the user can act on. The command line prints its message without a traceback."""

    def __init__(self, cause: str, path: str | PathLike[str] | None = None, line: int | None = None) -> None:
        where = "" if path is None else f"{path}: " if line is None else f"{path}, line {line}: "
        super().__init__(where + cause)
