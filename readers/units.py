"""The unit of a measured column. It is read whole, or not at all."""

import math
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from ..magnets.units import EMU_A_BOHR, GAS_CONSTANT

METALS = (
    "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Nb", "Mo", "Tc", "Ru", "Rh", "Pd", "Ag", "Ta",
    "W", "Re", "Os", "Ir", "Pt", "Ce", "Pr", "Nd", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm",
    "Yb", "U", "Np", "Pu",
)  # fmt: skip
ANY_ION = "ion"
_BOHR = (EMU_A_BOHR, {"emu": 1, "molecule": -1})
_VOLUME = {"emu": 1, "oe": -1}
# Each symbol as a factor, times powers of kelvin, oersted, emu, joule, mole and gram.
SYMBOLS: dict[str, tuple[float, dict[str, int]]] = {
    **dict.fromkeys(("k", "kelvin"), (1, {"k": 1})),
    "mk": (1e-3, {"k": 1}),
    **dict.fromkeys(("oe", "oersted", "gauss"), (1, {"oe": 1})),
    **dict.fromkeys(("koe", "kgauss"), (1e3, {"oe": 1})),
    **dict.fromkeys(("t", "tesla"), (1e4, {"oe": 1})),
    "mt": (10, {"oe": 1}),
    "emu": (1, {"emu": 1}),
    "memu": (1e-3, {"emu": 1}),
    "μemu": (1e-6, {"emu": 1}),
    "am²": (1e3, {"emu": 1}),
    "cm³": (1, _VOLUME),
    "m³": (1e6 / (4 * math.pi), _VOLUME),
    **dict.fromkeys(("mub", "nmub", "namub", "nβ", "naβ", "bm"), _BOHR),
    **dict.fromkeys(("n", "na", "per"), (1, {})),
    "j": (1, {"j": 1}),
    "mj": (1e-3, {"j": 1}),
    **dict.fromkeys(("μj", "uj"), (1e-6, {"j": 1})),
    "cal": (4.184, {"j": 1}),
    **dict.fromkeys(("r", "kb", "nkb"), (GAS_CONSTANT, {"j": 1, "k": -1, "molecule": -1})),
    **dict.fromkeys(("mol", "mole"), (1, {"mol": 1})),
    **dict.fromkeys(("g", "gram"), (1, {"g": 1})),
    "mg": (1e-3, {"g": 1}),
    "kg": (1e3, {"g": 1}),
    **dict.fromkeys(("fu", "molecule"), (1, {})),
}
# The powers that each quantity may have, and the factor from there to the unit of a `Curve`.
_CHI = (_VOLUME, {"emu": 1})  # "emu/mol" leaves out the oersted
SHAPES: dict[str, tuple[tuple[dict[str, int], ...], float]] = {
    "T": (({"k": 1},), 1),
    "B": (({"oe": 1},), 1e-4),
    "chi": (_CHI, 1),
    "chi T": (tuple(x | {"k": 1} for x in _CHI), 1),
    "1/chi": (tuple({key: -power for key, power in x.items()} for x in _CHI), 1),
    "M": (({"emu": 1},), 1 / EMU_A_BOHR),
    "mu_eff": (({"emu": 1},), 1 / EMU_A_BOHR),
    "C": (({"j": 1, "k": -1},), 1),
    "C/T": (({"j": 1, "k": -2},), 1),
}
EXAMPLES = {
    "T": "K", "B": "T or Oe", "chi": "cm3/mol, emu/mol Cu or emu/g", "chi T": "cm3 K/mol",
    "1/chi": "mol/emu", "M": "muB, emu/mol or emu", "mu_eff": "muB", "C": "J/(mol K)",
    "C/T": "J/(mol K^2)",
}  # fmt: skip
POWER_OF_TEN = r"[x×*·]?\s*(?:10\s*\^?\s*\(?|1e)([+-]?[0-9]{1,2})\)?(?![0-9.])"


class Unit(NamedTuple):
    factor: float
    amount: str = "mol"  # what a value is of: "mol", "g" or the whole "sample"
    ion: str = ""  # whose moles are counted: an element, `ANY_ION`, or else formula units


def _plain(text: str) -> str:
    text = re.sub(r"[\^{}$\\]", "", unicodedata.normalize("NFKC", text).replace("**", ""))
    text = text.replace("\u2212", "-").replace("\ufffdJ", "μJ").replace("礘", "μJ")  # a lost µ
    for pattern, plain in (
        (r"f\.u\.?|formula unit", "fu"),
        (r"b\.m\.?", "bm"),
        (r"(μ|mu|\bu)[_ ]?b(ohr)?|\bbohr(?:[_ ]magnetons?)?", "mub"),
        (r"\b([nk])_([ab])", r"\1\2"),
        (r"(cm3|\bcc|cm(?=-3))(-3)?", lambda x: "cm³-1" if x[2] else "cm³"),
        (r"\bm(-?)3", lambda x: "m³-1" if x[1] else "m³"),
        (r"\ba[ ·*.]?m2", "am²"),
        (r"\bper\b", "/"),
    ):
        text = re.sub(pattern, plain, text, flags=re.IGNORECASE)
    return re.sub(r"[^\W\d_]+", lambda word: _split(word[0]), text)


def _split(word: str) -> str:
    """Put spaces between symbols that were typed as one word, as in emuK or Kmol.

    Only symbols that no prefix could be mistaken for are split off, so mmol stays unknown. The K
    must be a capital one, since kmol may be a thousand moles.
    """
    symbol = rf"(?i:emu|cm³|mole?|oe)|mJ|J|K|(?<=[le])(?:{'|'.join(METALS)})(?![a-z])"
    is_joined = word.lower() not in SYMBOLS and re.fullmatch(f"(?:{symbol})+", word)
    return " ".join(re.findall(symbol, word)) if is_joined else word


def parse_unit(text: str, quantity: str) -> Unit | None:
    """Read a unit.

    Return None if any part is unknown, or if the whole does not suit the quantity.
    """
    text = _plain(text)
    factor = 1.0
    ion = ""
    powers = Counter[str]()
    if tens := re.search(rf"(?<![0-9.])(?<!/){POWER_OF_TEN}", text, re.IGNORECASE):
        if tens[1][0] != "-" and tens.start() and text[: tens.start()].strip():
            return None  # after a unit, "x 10^3" is used for a factor and for a divisor alike
        factor = 10.0 ** int(tens[1])
        text = f"{text[: tens.start()]} {text[tens.end() :]}"
    side = 1
    is_molar = "mol" in text.lower()
    for word, power, other in re.findall(r"([^\W\d_]+)(-?[0-9]\+?)?|([^\s()·*._,-])", text):
        key = word.lower()
        word = word if key in SYMBOLS else word.capitalize()  # an element, in any case
        if other == "/":
            side = -1
        elif word in METALS or key in ("ion", "spin", "site"):
            ion = word if word in METALS else ion or ANY_ION
        else:
            if key in ("g", "kg") and (quantity == "B" or is_molar or word in ("G", "kG")):
                key += "auss"
            if key not in SYMBOLS or power.endswith("+"):
                return None
            exponent = side * int(power or 1)
            factor *= SYMBOLS[key][0] ** exponent
            powers.update({base: exponent * x for base, x in SYMBOLS[key][1].items()})
    inverse = -1 if quantity == "1/chi" else 1
    molecule, mol, gram = (-inverse * powers.pop(x, 0) for x in ("molecule", "mol", "g"))
    amount = {(1, 0): "mol", (0, 1): "g", (0, 0): "sample"}.get((mol or molecule, gram))
    shapes, to_ours = SHAPES[quantity]
    if amount is None or {key: x for key, x in powers.items() if x} not in shapes:
        return None
    if (ion and amount != "mol") or (quantity in "TB" and amount != "sample"):
        return None
    return None if quantity == "mu_eff" and not molecule else Unit(factor * to_ours, amount, ion)
