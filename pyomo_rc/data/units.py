"""Convert recorded values into the model's units, as a process engineer means them.

Pint does the arithmetic, but it reads many a plant's spelling otherwise: its "mt" is a kilogram,
and its "kt" a knot. So each unit is first respelled, and refused where it has several meanings.
"""

import functools
import re
import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_rc.data.parsing import same_unit
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

if TYPE_CHECKING:
    import pint

# Units that Pint lacks. A new dimension lets a unit convert within its family and to nothing else.
_PINT_DEFINITIONS = (
    "normal_m3 = atm * m ** 3 / (molar_gas_constant * 273.15 * K)",
    "standard_m3 = [standard_m3]",
    "standard_litre = [standard_litre]",
    "standard_ft3 = [standard_ft3]",
    "gauge = [gauge]",
    "detector_unit = [detector_signal]",
)

# Patterns for a plant's spellings, each with Pint's. They ignore case, except within (?-i:...).
_PINT_SPELLINGS = {
    "sec|secs": "s",
    "hrs?": "h",
    "mins?": "min",
    "rpm": "turn/min",
    "rps": "turn/s",
    "revs?|revolutions?|cycles?|(?-i:r)": "turn",
    "bbls?|barrels?": "oil_barrel",
    "bpd|bopd": "oil_barrel/day",
    "bph": "oil_barrel/h",
    "(?-i:mt|MT)|te|tonnes?": "tonne",
    "(?-i:kt)": "kilotonne",
    "(?:us)?gpm": "gallon/min",
    "gph": "gallon/h",
    "gpd": "gallon/day",
    "lpm": "L/min",
    "lph": "L/h",
    "a?cfm": "ft**3/min",
    "nm3": "normal_m3",
    "(?-i:N[Ll]|[Ll]n)": "1e-3*normal_m3",
    "nml|ncm3|mln": "1e-6*normal_m3",
    "nlpm": "1e-3*normal_m3/min",
    "sm3": "standard_m3",
    "sl": "standard_litre",
    "slpm|slm": "standard_litre/min",
    "sccm": "1e-3*standard_litre/min",
    "scf": "standard_ft3",
    "scfm": "standard_ft3/min",
    "scfh": "standard_ft3/h",
    "scfd": "standard_ft3/day",
    "mmscf": "1e6*standard_ft3",
    "mmscfd": "1e6*standard_ft3/day",
    "btu": "Btu",
    "mmbtu": "1e6*Btu",
    "mmbbl": "1e6*oil_barrel",
    "kgmole?": "kmol",
    "gmole?": "mol",
    "lbmole?": "453.59237*mol",
    "(?-i:AU)": "detector_unit",
    "(?-i:mAU)": "1e-3*detector_unit",
    "(?-i:Nm)": "N*m",
    "mmh2o|mmwc": "mmH2O",
    "inh2o|inwc": "inch_H2O_39F",
}
# Patterns for units that are refused, each with the reason.
_AMBIGUOUS_UNITS = {
    "[km]?tons?|tp[hday]": "a ton may be metric, short or long; a tonne is 't'",
    "m(?:scf[dhm]?|cfd?|cm|btu|bbls?|bpd|lbs?|gal)|(?-i:M[NS]?m3)": (
        "M may stand for a thousand or a million"
    ),
    "(?-i:M[Llg]|Mbar|Mmol)": "M may stand for mega or milli",
    "(?-i:km3)": "it may be a thousand cubic metres or a cubic kilometre",
    "(?-i:n[Ll])": "it may be a nanolitre or a normal litre, which is 'NL'",
    "ppt[vw]?": "it may be parts per thousand or per trillion",
    "ppmm": "it may be by mass or by moles",
    "pph": "it may be pounds per hour or parts per hundred",
    "gr": "it may be a gram or a grain",
    "mils?": "it may be a length, an angle or a millilitre",
    "stp|ntp|std": "its reference temperature and pressure are open",
}
_PRESSURE_UNITS = {unit.lower(): unit for unit in ("bar", "mbar", "psi", "kPa", "Pa", "atm")}
_PRESSURE_WITH_REFERENCE = re.compile(
    r"(m?bar|psi|[km]?pa|atm)[\s_(\[-]*(?:(g|gauge|ü)|a|abs|absolute|d)[)\]]?", re.IGNORECASE
)
"""Such as "barg" or "psi (abs)". The second group matches only a gauge pressure."""
_TEMPERATURE = re.compile(r"(?:°|(?i:deg)\s*)?\s*([CFK])|(?:°|(?i:deg))\s*([cfk])")

# Patterns for fractions with their factors, and for what a fraction may be based on.
_FRACTION_FACTORS = {
    "%|percent|per cent|pct": 1e-2,
    "‰|per ?mille?": 1e-3,
    "ppm": 1e-6,
    "ppb": 1e-9,
    "fraction|frac|-|": 1.0,
}
_FRACTION_BASES = {
    "mass": "w|wt|weight|mass|w/w|m/m",
    "moles": "mol|mole|molar|mol/mol",
    "volume": "v|vol|volume|v/v",
}
_UNIT_OF_BASIS = {"mass": "kg", "moles": "mol", "volume": "L"}
_ANGLE = "rad|radians?|deg|degrees?"
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


class _AmbiguityError(Exception):
    """A conversion has no single meaning. The text gives the reason."""


@dataclass(frozen=True)
class _Unit:
    """A unit that has been respelled.

    Attributes:
        text: An expression that Pint can parse.
        bases: Whether a fraction is by "mass", "moles" or "volume", if the unit says so.
    """

    text: str
    bases: frozenset[str] = frozenset()

    def contains(self, pattern: str) -> bool:
        """Whether a whole word of the expression matches the pattern."""
        return re.search(rf"\b(?:{pattern})\b", self.text) is not None


def convert(values: np.ndarray, unit: str, target: str, subject: str) -> np.ndarray:
    """Convert values from one unit to another. An empty `target` is a pure number.

    `subject` names the values in the `DataError` that is raised if that cannot be done.
    """
    if same_unit(unit, target):
        return values
    try:
        return _convert_with_pint(values, _parse_unit(unit), _parse_unit(target))
    except Exception as error:  # Pint's parser raises all kinds
        cause = f": {error}" if isinstance(error, _AmbiguityError) else ""
        raise DataError(
            f"{subject} is given in {unit}, which cannot be converted to the model's "
            f"{target or 'fractions'}{cause}. Convert it, or spell the unit otherwise."
        ) from None


def in_model_unit(name: str, values: np.ndarray, unit: str, system: System) -> np.ndarray:
    """Convert the values of an input, a parameter or an output to the model's unit.

    Where the model has none, an output with an upper bound of 1 is a fraction. Otherwise the
    source's unit is taken to be the model's, unless it is a scaled fraction such as % or ppm. That
    is converted for a `Ratio`, and refused for anything else.
    """
    if not unit:
        return values
    if model_unit := system.units.get(name.split("[")[0], ""):
        return convert(values, unit, model_unit, name)
    readout = system.readout
    if name in readout.layout and np.all(readout.upper[readout.layout.where(name)] == 1):
        return convert(values, unit, "", name)
    if not _is_scaled_fraction(unit):
        return values
    if name in readout.layout and name in readout.ratios:
        return convert(values, unit, "", name)
    raise DataError(f"{name} is given in {unit}, but the model has no unit for it. Convert it.")


@functools.cache
def _registry() -> "pint.UnitRegistry":
    import pint  # slow to load, and needed only where units differ

    registry = pint.UnitRegistry()
    for definition in _PINT_DEFINITIONS:
        registry.define(definition)
    return registry


@functools.lru_cache(maxsize=256)
def _parse_unit(unit: str) -> _Unit:
    """Respell a unit for Pint. Fractions, temperatures and pressures have rules of their own."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-").strip()
    if fraction := _parse_fraction(text):
        return fraction
    if text == "1":
        return _Unit("1.0")
    if temperature := _TEMPERATURE.fullmatch(text):
        letter = (temperature[1] or temperature[2]).upper()
        return _Unit({"C": "degC", "F": "degF", "K": "K"}[letter])
    if pressure := _PRESSURE_WITH_REFERENCE.fullmatch(text):
        # What is left is "mpa", and no plant gives millipascals, gauge or absolute.
        name = _PRESSURE_UNITS.get(pressure[1].lower(), "MPa")
        return _Unit(f"{name}*gauge" if pressure[2] else name)
    numerator, slash, denominator = text.partition("/")
    if slash and (fraction := _parse_fraction(numerator.strip())):  # such as "%/min"
        return _Unit(f"{fraction.text}*{_parse_unit('1/' + denominator).text}", fraction.bases)
    return _parse_compound(text)


def _parse_fraction(text: str) -> _Unit | None:
    """Recognize a unit such as "%", "wt%", "ppmv", "% (v/v)" or "mole fraction"."""
    for fraction, factor in _FRACTION_FACTORS.items():
        if re.fullmatch(fraction, text, re.IGNORECASE):
            return _Unit(repr(factor))
        for basis, words in _FRACTION_BASES.items():
            basis_first = rf"(?:{words})[\s._-]*(?:{fraction})"
            basis_last = rf"(?:{fraction})[\s_(-]*(?:by )?(?:{words})[.)]?"
            # "mol" or "W" alone is a unit in its own right, but "w/w" is a fraction.
            is_other_unit = re.fullmatch(words, text, re.IGNORECASE) and "/" not in text
            if not is_other_unit and re.fullmatch(
                f"{basis_first}|{basis_last}", text, re.IGNORECASE
            ):
                # Traces by volume are those of gases, where they are also by moles.
                is_trace_gas = basis == "volume" and factor <= 1e-6
                return _Unit(repr(factor), frozenset({basis, "moles"} if is_trace_gas else {basis}))
    return None


def _parse_compound(unit: str) -> _Unit:
    """Respell a product of units, such as "Nm3/h", "g/L h" or "kg m-3"."""
    if re.search(r"/[^()/*]*\*(?!\*)", unit):
        raise _AmbiguityError("it is open what the slash divides by; add brackets")
    text = re.sub(r"(?:°|deg)\s*([CF])", r"delta_deg\1", unit)  # here it is a difference
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)(\d)(?![\d.])", r"\1", text)  # Nm^3 is the word Nm3
    text = re.sub(r"\)(-?\d)", r")**\1", text)  # (m s)-1
    text = re.sub(r"(?<=[A-Za-z])(-\d)", r"**\1", text)  # s-1
    text = re.sub(r"\s*/\s*", "/", text)
    # Engineers write g/L h for g/(L h).
    text = re.sub(r"/(\w+(?:[\s·⋅.]+[^\W\d]\w*)+)", r"/(\1)", text)
    # A space or a dot between units multiplies them.
    text = re.sub(r"(?<=[\w)])(?:\s*[·⋅]\s*|\s+|\.(?!\d))(?=[\w(])", "*", text)
    words = [_respell_word(word) for word in _WORD.findall(text)]
    text = _WORD.sub(lambda word: _respell_word(word[0]), text)
    if not re.fullmatch(r"(?:[\w()*/^.]|(?<=[*^e(])-)+", text) or not words:
        raise ValueError(unit)  # Pint would skip the signs that it does not know
    if re.search(r"(?:\*\*|\^)(?!\(?-?\d(?:\.\d+)?(?![\d.]|\)*(?:\*\*|\^)))", text):
        raise ValueError(unit)  # a tower of powers takes Pint for ever
    return _Unit(text, _cancelling_bases(words, text))


def _respell_word(word: str) -> str:
    """Respell one unit of a product. A digit at its end is a power."""
    for pattern, reason in _AMBIGUOUS_UNITS.items():
        if re.fullmatch(pattern, word, re.IGNORECASE):
            raise _AmbiguityError(f"{word} is ambiguous, as {reason}")
    for pattern, spelling in _PINT_SPELLINGS.items():
        if re.fullmatch(pattern, word, re.IGNORECASE):
            return f"({spelling})"
    if power := re.fullmatch(r"(\D+)(\d)", word):
        return f"({_respell_word(power[1])}**{power[2]})"
    return word


def _cancelling_bases(words: list[str], text: str) -> frozenset[str]:
    """Find what cancels among the `words` of a product, as mass does in mg/kg."""
    parse = _registry().parse_expression
    remaining = set(parse(text).dimensionality)
    bases = set()
    for basis, unit in _UNIT_OF_BASIS.items():
        dimension = parse(unit).dimensionality
        count = sum(parse(word).dimensionality == dimension for word in words)
        if count > 1 and not set(dimension) & remaining:
            bases.add(basis)
    return frozenset(bases)


def _check_same_reference(source: _Unit, target: _Unit) -> None:
    """Refuse conversions that would need a density, the ambient pressure or a standard state."""
    if source.bases and target.bases and not source.bases & target.bases:
        raise _AmbiguityError(f"a share by {max(source.bases)} is no share by {max(target.bases)}")
    if source.contains("gauge") != target.contains("gauge"):
        raise _AmbiguityError(
            "gauge and absolute pressures differ by the ambient one, which is not known"
        )
    for standard in ("standard_m3", "standard_litre", "standard_ft3"):
        if source.contains(standard) != target.contains(standard):
            raise _AmbiguityError(
                "the reference temperature and pressure of a standard volume are open"
            )


def _convert_with_pint(values: np.ndarray, source: _Unit, target: _Unit) -> np.ndarray:
    _check_same_reference(source, target)
    registry = _registry()
    both = source, target
    if any(unit.text in ("degC", "degF") for unit in both):  # these have an offset
        return np.asarray(registry.Quantity(values, source.text).m_as(target.text))

    # A turn is 2 pi only beside an angle. Elsewhere it counts as one, so that 60 rpm is 1 Hz.
    if any(unit.contains(_ANGLE) for unit in both):
        if not all(unit.contains(f"{_ANGLE}|turn") for unit in both):
            raise _AmbiguityError("it is open whether turns or radians are counted")
        texts = [unit.text for unit in both]
    else:
        texts = [re.sub(r"\bturn\b", "count", unit.text) for unit in both]
    factor = registry.Quantity(registry.parse_expression(f"({texts[0]})/({texts[1]})"))
    if not factor.dimensionless and source.contains("normal_m3") != target.contains("normal_m3"):
        raise _AmbiguityError("a normal volume is an amount of gas, and no actual volume or mass")
    return np.asarray(values * factor.m_as(""))


def _is_scaled_fraction(unit: str) -> bool:
    """Whether a unit is a fraction with a factor other than 1, such as %, ppm or mg/kg."""
    if re.search(r"(?i)[%‰]|\bpp[mbt]", unicodedata.normalize("NFKC", unit)):
        return True
    try:
        parsed = _parse_unit(unit)
        if not parsed.bases and _parse_fraction(unit.strip()) is None:
            return False
        return not np.isclose(_convert_with_pint(np.ones(1), parsed, _Unit("1.0"))[0], 1)
    except Exception:  # not known to Pint, or no pure number
        return False
