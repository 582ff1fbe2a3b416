"""The one family of errors. Each carries a cause and a remedy that a user can act on."""


class IvswError(Exception):
    """Bad usage, spec or data. `problems` holds one message for each thing that is wrong."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        """Return the messages of all the problems, one to a line."""
        return "\n".join(self.problems)


class SpecError(IvswError):
    """A spec, scenario or option cannot be used."""


class DataError(IvswError):
    """The data cannot be read without guessing."""


class TooLittleError(DataError):
    """What is left of the data has no events, or only one arm."""

    def __init__(self, *problems: str, reason: str = "") -> None:
        super().__init__(*problems)
        self.reason = reason  # for a bundle: it names no file, since a file can be renamed


class OpenQuestionsError(DataError):
    """The data can be read once some keys of the spec are set."""

    def __init__(self, *problems: str, questions: dict[str, str] | None = None) -> None:
        super().__init__(*problems)
        self.questions = questions or {}  # by key


class FitError(IvswError):
    """The data are valid, but cannot support the estimate that was asked for."""


class OutputError(IvswError):
    """A folder of results cannot be written or read."""
