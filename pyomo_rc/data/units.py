"""Convert recorded values into the model's units, as a process engineer means them.

Pint does the arithmetic, but it reads many a plant's spelling otherwise: its "mt" is a kilogram,
and its "kt" a knot. So each unit is first respelled, and refused where it has several meanings.
"""

import functools
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.data.parsing import same_unit
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

# A dimension of its own lets a unit convert within its family, and to nothing else.
_DEFINITIONS = (
    "normal_m3 = atm * m ** 3 / (molar_gas_constant * 273.15 * K)",
    "standard_m3 = [standard_m3]",
    "standard_litre = [standard_litre]",
    "standard_ft3 = [standard_ft3]",
    "gauge = [gauge]",
    "detector_unit = [detector_signal]",
)

# In any case, unless the pattern says otherwise.
_SPELLINGS = {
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
_AMBIGUOUS = {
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
_PRESSURES = {"bar": "bar", "mbar": "mbar", "psi": "psi", "kpa": "kPa", "pa": "Pa", "atm": "atm"}
_PRESSURE = re.compile(
    r"(m?bar|psi|[km]?pa|atm)[\s_(\[-]*(?:(g|gauge|ü)|a|abs|absolute|d)[)\]]?", re.IGNORECASE
)

_SHARES = {
    "%|percent|per cent|pct": 1e-2,
    "‰|per ?mille?": 1e-3,
    "ppm": 1e-6,
    "ppb": 1e-9,
    "fraction|frac|-|": 1.0,
}
_BASES = {
    "mass": "w|wt|weight|mass|w/w|m/m",
    "moles": "mol|mole|molar|mol/mol",
    "volume": "v|vol|volume|v/v",
}
_MEASURES = {"mass": "kg", "moles": "mol", "volume": "L"}
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


class _Unclear(Exception):
    """Its text is the cause."""


@dataclass(frozen=True)
class _Unit:
    text: str
    """In Pint's spelling."""
    bases: frozenset[str] = frozenset()
    """What a share is a share of, where the unit says so."""

    def has(self, words: str) -> bool:
        return re.search(rf"\b(?:{words})\b", self.text) is not None


@functools.cache
def _registry() -> Any:
    import pint  # slow to load, and needed only where units differ

    registry = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _share(text: str) -> _Unit | None:
    """Such as "%", "wt%", "ppmv", "% (v/v)" or "mole fraction"."""
    for share, size in _SHARES.items():
        if re.fullmatch(share, text, re.IGNORECASE):
            return _Unit(repr(size))
        for basis, word in _BASES.items():
            either = rf"(?:{word})[\s._-]*(?:{share})|(?:{share})[\s_(-]*(?:by )?(?:{word})[.)]?"
            bare = re.fullmatch(word, text, re.IGNORECASE) and "/" not in text
            if not bare and re.fullmatch(either, text, re.IGNORECASE):
                # Traces by volume are those of gases, where they are also by moles.
                of_gas = basis == "volume" and size <= 1e-6
                return _Unit(repr(size), frozenset({basis, "moles"} if of_gas else {basis}))
    return None


def _respelled(word: str) -> str:
    for pattern, cause in _AMBIGUOUS.items():
        if re.fullmatch(pattern, word, re.IGNORECASE):
            raise _Unclear(f"{word} is ambiguous, as {cause}")
    for pattern, meaning in _SPELLINGS.items():
        if re.fullmatch(pattern, word, re.IGNORECASE):
            return f"({meaning})"
    if power := re.fullmatch(r"(\D+)(\d)", word):
        return f"({_respelled(power[1])}**{power[2]})"
    return word


def _cancelled(words: list[str], text: str) -> frozenset[str]:
    """The measures that cancel, as mass does in mg/kg."""
    parse = _registry().parse_expression
    left, found = parse(text).dimensionality, set()
    for basis, measure in _MEASURES.items():
        dimension = parse(measure).dimensionality
        count = sum(parse(word).dimensionality == dimension for word in words)
        if count > 1 and not set(dimension) & set(left):
            found.add(basis)
    return frozenset(found)


@functools.lru_cache(maxsize=256)
def _parsed(unit: str) -> _Unit:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-").strip()
    if share := _share(text):
        return share
    if text == "1":
        return _Unit("1.0")
    if scale := re.fullmatch(r"(?:°|(?i:deg)\s*)?\s*([CFK])|(?:°|(?i:deg))\s*([cfk])", text):
        return _Unit({"C": "degC", "F": "degF", "K": "K"}[(scale[1] or scale[2]).upper()])
    if pressure := _PRESSURE.fullmatch(text):
        # No plant gives millipascals, gauge or absolute.
        name = _PRESSURES.get(pressure[1].lower(), "MPa")
        return _Unit(f"{name}*gauge" if pressure[2] else name)
    if "/" in text and (share := _share(text.split("/")[0].strip())):
        return _Unit(f"{share.text}*{_parsed('1' + text[text.index('/') :]).text}", share.bases)
    if re.search(r"/[^()/*]*\*(?!\*)", text):
        raise _Unclear("it is open what the slash divides by; add brackets")
    text = re.sub(r"(?:°|deg)\s*([CF])", r"delta_deg\1", text)  # in a compound, a difference
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)(\d)(?![\d.])", r"\1", text)
    text = re.sub(r"\)(-?\d)", r")**\1", text)
    text = re.sub(r"(?<=[A-Za-z])(-\d)", r"**\1", text)
    text = re.sub(r"\s*/\s*", "/", text)
    # Engineers write g/L h for g/(L h).
    text = re.sub(r"/(\w+(?:[\s·⋅.]+[^\W\d]\w*)+)", r"/(\1)", text)
    text = re.sub(r"(?<=[\w)])(?:\s*[·⋅]\s*|\s+|\.(?!\d))(?=[\w(])", "*", text)
    words = [_respelled(word) for word in _WORD.findall(text)]
    text = _WORD.sub(lambda word: _respelled(word[0]), text)
    if not re.fullmatch(r"(?:[\w()*/^.]|(?<=[*^e(])-)+", text) or not words:
        raise ValueError(unit)  # Pint would skip the signs that it does not know
    if re.search(r"(?:\*\*|\^)(?!\(?-?\d(?:\.\d+)?(?![\d.]|\)*(?:\*\*|\^)))", text):
        raise ValueError(unit)  # a tower of powers takes Pint for ever
    return _Unit(text, _cancelled(words, text))


def _check_alike(given: _Unit, wanted: _Unit) -> None:
    if given.bases and wanted.bases and not given.bases & wanted.bases:
        raise _Unclear(f"a share by {max(given.bases)} is no share by {max(wanted.bases)}")
    if given.has("gauge") != wanted.has("gauge"):
        raise _Unclear("gauge and absolute pressures differ by the ambient one, which is not known")
    for standard in ("standard_m3", "standard_litre", "standard_ft3"):
        if given.has(standard) != wanted.has(standard):
            raise _Unclear("the reference temperature and pressure of a standard volume are open")


def _converted(values: np.ndarray, given: _Unit, wanted: _Unit) -> np.ndarray:
    _check_alike(given, wanted)
    registry, both = _registry(), (given, wanted)
    if any(unit.text in ("degC", "degF") for unit in both):
        return np.asarray(registry.Quantity(values, given.text).m_as(wanted.text))
    angles = [unit.has("rad|radians?|deg|degrees?") for unit in both]
    if any(angles) and not all(a or unit.has("turn") for a, unit in zip(angles, both, strict=True)):
        raise _Unclear("it is open whether turns or radians are counted")
    # A turn is 2 pi only beside an angle. Elsewhere it counts as one.
    texts = [unit.text if any(angles) else re.sub(r"\bturn\b", "count", unit.text) for unit in both]
    ratio = registry.Quantity(registry.parse_expression(f"({texts[0]})/({texts[1]})"))
    if not ratio.dimensionless and given.has("normal_m3") != wanted.has("normal_m3"):
        raise _Unclear("a normal volume is an amount of gas, and no actual volume or mass")
    return np.asarray(values * ratio.m_as(""))


def converted(values: np.ndarray, unit: str, wanted: str, what: str) -> np.ndarray:
    """An empty `wanted` is a pure number."""
    if same_unit(unit, wanted):
        return values
    try:
        return _converted(values, _parsed(unit), _parsed(wanted))
    except Exception as error:  # Pint's parser raises all kinds
        cause = f": {error}" if isinstance(error, _Unclear) else ""
        raise DataError(
            f"{what} is given in {unit}, which cannot be converted to the model's "
            f"{wanted or 'fractions'}{cause}. Convert it, or spell the unit otherwise."
        ) from None


def _is_scaled_share(unit: str) -> bool:
    """Whether its numbers are not plain fractions, as those of ppm or mg/kg."""
    if re.search(r"(?i)[%‰]|\bpp[mbt]", unicodedata.normalize("NFKC", unit)):
        return True
    try:
        parsed = _parsed(unit)
        is_share = bool(parsed.bases) or _share(unit.strip()) is not None
        return is_share and not np.isclose(_converted(np.ones(1), parsed, _Unit("1.0"))[0], 1)
    except Exception:  # not known to Pint, or no pure number
        return False


def in_model_unit(name: str, values: np.ndarray, unit: str, system: System) -> np.ndarray:
    """Where the model has no unit for `name`, any but that of a share is taken to be its own."""
    if not unit:
        return values
    if own := system.units.get(name.split("[")[0], ""):
        return converted(values, unit, own, name)
    outputs = system.readout
    if name in outputs.layout and np.all(outputs.upper[outputs.layout.where(name)] == 1):
        return converted(values, unit, "", name)
    if not _is_scaled_share(unit):
        return values
    if name in outputs.layout and name in outputs.ratios:
        return converted(values, unit, "", name)
    raise DataError(f"{name} is given in {unit}, but the model has no unit for it. Convert it.")
