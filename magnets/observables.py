"""The observables, each declared once. The flags, the tables and the plots all read this."""

from typing import NamedTuple


class Observable(NamedTuple):
    symbol: str = ""  # on a plot's axis; with none it has no curve
    unit: str = ""  # for a magnet with a unit
    molar: str = ""  # the name of its twin for a mole
    molar_symbol: str = ""
    molar_unit: str = ""


OBSERVABLES = {
    "sign": Observable(r"$\langle s\rangle$"),
    "order_sign": Observable(),
    "energy": Observable("$E/N$", "K", molar_symbol="$E/N$ (K)"),
    "specific_heat": Observable("$C/N$", "k_B", "molar_heat", "$C$ (J/(mol K))", "J/(mol K)"),
    "susceptibility": Observable(
        r"$\chi/N$", "1/K", "molar_susceptibility", r"$\chi$ (cm$^3$/mol)", "cm^3/mol"
    ),
    "magnetization": Observable("$M/N$", "", "molar_magnetization", r"$M$ ($\mu_B$)", "mu_B"),
    "entropy": Observable("$S/N$", "k_B", "molar_entropy", "$S$ (J/(mol K))", "J/(mol K)"),
    "correlation": Observable(),
    "structure_factor": Observable(),
}
ALWAYS = ("sign", "order_sign", "energy")  # in every result, if only as unknown
OF_PAIRS = ("correlation", "structure_factor")  # lists, in place of one number
MOLAR_TWINS = {name: x.molar for name, x in OBSERVABLES.items() if x.molar}
# What a method calls these two of the moment, if g tensors make that differ from the spin.
OF_MOMENT = {name: f"moment_{name}" for name in ("susceptibility", "magnetization")}
OF_SPINS = (*OF_MOMENT, *OF_PAIRS)  # those that depend on the direction even with no field
UNIT_NAMES = {name: x.unit for name, x in OBSERVABLES.items() if x.unit} | {
    x.molar: x.molar_unit for x in OBSERVABLES.values() if x.molar
}
