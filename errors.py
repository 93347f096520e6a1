"""Mistakes that a user can mend, and the wording that messages share."""


class UserError(ValueError):
    """The base of every error that the commands turn into one message and exit status 2."""


class SettingError(UserError):
    """A flag or argument is out of range, or contradicts another."""


class LatticeError(UserError):
    """A lattice name or a bond file cannot be used."""


class SampleFileError(UserError):
    """A binary sample file cannot be used."""


class StorageError(UserError):
    """A run folder, checkpoint or result cannot be read or written."""


class LimitError(UserError):
    """The request is past one of the limits in `ncv_torch.limits`."""


class BusyError(StorageError):
    """Another process is writing the same run or result."""


class TextFileError(LatticeError):
    """A file that a user typed or exported cannot be read as what it should be."""


class SequenceError(UserError):
    """Samples of a user's own Monte Carlo cannot be used as they are given."""


class ZeroMeanError(SequenceError):
    """A control variate would not have the mean zero, and would bias its estimates."""


class DeviceError(SettingError, LimitError):
    """One process lacks a GPU, or memory on it. The others may not know."""


def counted(count: int, one: str, several: str = "") -> str:
    """Put a count before its noun, as in "1 bond" and "3 bonds"."""
    return f"{count} {one if count == 1 else several or one + 's'}"
