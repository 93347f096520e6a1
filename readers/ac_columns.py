"""The columns of an AC measurement, which must never be taken for a DC moment.

An ACMS calls the amplitude of the AC response "Moment (emu)", as a VSM calls its DC moment.
"""

import re
import unicodedata

from .text import Title

ADVICE = (
    "An AC susceptibility depends on its frequency. If that does not matter, save its real part "
    "as a table of chi."
)


def primes(title: Title) -> int:
    """Count them: a response in phase has one, as in M', and one out of phase has two."""
    name = re.split(r"[(\[/]", unicodedata.normalize("NFKC", title.text))[0]
    return len(re.findall("['\u2019\u2032]", name)) + 2 * len(re.findall('["\u201d]', name))


def marks_ac(title: Title) -> bool:
    """Tell whether a row with a value in this column is an AC measurement."""
    is_drive = title.key in ("amplitude", "driveamplitude", "acamplitude", "hac")
    is_moment = title.key in ("m", "moment") and primes(title) > 0
    return is_moment or (is_drive and title.unit.lower() in ("oe", "g", "mt"))
