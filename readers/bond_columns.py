"""Which column of a bond table holds what, by the names in its header."""

import itertools
import re
from typing import NamedTuple

from ..errors import LatticeError
from .text import Title, is_number

SITE = re.compile(r"(site|atom|ion|spin|node|vertex|centre|center|label)(no|index)?[0-9abij]?")
SITE_PAIRS = (
    ("source", "target"), ("from", "to"), ("src", "dst"), ("start", "end"), ("first", "second"),
    ("u", "v"), ("i1", "i2"), ("s1", "s2"), ("a", "b"), ("m", "n"),
)  # fmt: skip
COUPLING = re.compile(
    r"j(ij|iso|ex|[0-9]|kb|value)?|(exchange|coupling)(coupling|constant|strength|j)?|weight|strength|value"
)
OFFSETS = (
    ("da", "db", "dc"), ("dx", "dy", "dz"), ("na", "nb", "nc"), ("nx", "ny", "nz"),
    ("n1", "n2", "n3"), ("ra", "rb", "rc"), ("rx", "ry", "rz"), ("r1", "r2", "r3"),
    ("ta", "tb", "tc"), ("tx", "ty", "tz"),
    ("offseta", "offsetb", "offsetc"), ("offsetx", "offsety", "offsetz"),
)  # fmt: skip
INDEX = re.compile(
    r"|index|idx|id|no|nr|number|row|bond(id|no|index|number)?|unnamed0|comments?|notes?"
)
NO_COUPLING = re.compile(
    r"(bond)?(type|kind|class|length)|dist(ance)?|[dr](ij)?|shell|order|neighbou?r|name|colou?r"
)
ANISOTROPY = re.compile(
    r"j(x|y|z|xx|yy|zz|xy|perp|par|pm)|dmi?[xyz]?|delta|anisotropy|kitaev|gamma"
)


class BondLayout(NamedTuple):
    sites: tuple[int, int]
    coupling: int | None
    offsets: tuple[int, ...] = ()
    ignored: tuple[int, ...] = ()


def _site_columns(titles: list[Title]) -> list[int]:
    keys = [title.key for title in titles]
    if len(named := [k for k, key in enumerate(keys) if SITE.fullmatch(key)]) == 2:
        return sorted(named, key=keys.__getitem__)
    if "i" in keys and (js := [k for k, x in enumerate(titles) if x.key == "j" and not x.unit]):
        i = keys.index("i")  # of j and J, the site is written as i is, or else follows it
        return [
            i,
            min(
                js, key=lambda k: (titles[k].text.islower() != titles[i].text.islower(), k != i + 1)
            ),
        ]
    pair = next((pair for pair in SITE_PAIRS if set(pair) <= set(keys)), ())
    return [keys.index(key) for key in pair]


def is_header(titles: list[Title], width: int) -> bool:
    """Tell whether these are names for so many columns,
    and not a title or a bond between labels.
    """
    keys = [title.key for title in titles]
    if any(is_number(title.text) for title in titles):
        return False
    known = [key for key in keys if COUPLING.fullmatch(key) or NO_COUPLING.fullmatch(key)]
    return bool(_site_columns(titles)) or (len(keys) == width > 2 and bool(known))


def layout_of(titles: list[Title], where: str) -> BondLayout:
    keys = [title.key for title in titles]
    sites = _site_columns(titles)
    if not sites:  # the two columns that we have no name for
        patterns = (COUPLING, NO_COUPLING, INDEX, ANISOTROPY)
        sites = [k for k, key in enumerate(keys) if not any(x.fullmatch(key) for x in patterns)]
        if len(sites) != 2:
            raise LatticeError(f"{where}: which columns are the sites? Name them i and j.")
    rest = {k: key for k, key in enumerate(keys) if k not in sites}
    axes = next((axes for axes in OFFSETS if axes[0] in rest.values()), ())
    offsets = tuple(keys.index(axis) for axis in itertools.takewhile(keys.__contains__, axes))
    couplings = [k for k, key in rest.items() if COUPLING.fullmatch(key)]
    ignored = tuple(k for k in rest if k not in (*couplings, *offsets))
    for k in rest:
        if ANISOTROPY.fullmatch(keys[k]) or re.match(r"\s*(-|[+-]?2\W?J)", titles[k].text):
            raise LatticeError(
                f"{where}: the column {titles[k].text!r} is not the J of H = J S.S, which is all "
                "that a bond file has. Anisotropy needs a magnet file, which also takes "
                "other conventions."
            )
    if len(couplings) > 1:
        names = " and ".join(titles[k].text for k in couplings)
        raise LatticeError(f"{where}: {names} could each be the coupling. Keep one, named J.")
    if not couplings and (others := [k for k in ignored if not INDEX.fullmatch(keys[k])]):
        name = titles[others[0]].text
        cause = (
            f"a {name} is no coupling"
            if NO_COUPLING.fullmatch(keys[others[0]])
            else f"{name!r} is no name of a coupling that we know"
        )
        raise LatticeError(f"{where}: {cause}. Add a column named J, with each bond's coupling.")
    return BondLayout((sites[0], sites[1]), couplings[0] if couplings else None, offsets, ignored)
