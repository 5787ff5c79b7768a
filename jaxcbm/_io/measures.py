"""Units of measure, as headings and cells name them. Nothing is converted: they are only compared."""

import re

# The spellings of each unit. The first stands for the rest.
_TIMES = (
    "second sec s, minute min, hour hr h, day d, week wk, month mo mth, year yr y a jahr jahre, cycle, "
    "kilocycle, megacycle, km, mile mi"
)
_LEVELS = (
    "mm millimetre millimeter, cm centimetre centimeter, µm μm um micron micrometre micrometer, nm, m, "
    'inch inches in ", mil thou, ft, % percent pct'
)
_OTHERS = "ppm, ppb, g, mg, kg, mm/s, db, bar, psi, kpa, mpa, °c, °f, ohm ω, v, mv, ma, hz, ah, mah, lux"
_MONEY = "eur € euro, usd $ us$, gbp £, jpy ¥, chf, sek, nok, dkk, pln, cad, aud, inr ₹, cny, brl r$"


def _spellings(units: str) -> dict[str, str]:
    return {word: unit.split()[0] for unit in units.split(", ") for word in unit.split()}


TIMES, LEVELS, MONEY = _spellings(_TIMES), _spellings(_LEVELS), _spellings(_MONEY)
_ALL = TIMES | LEVELS | MONEY | _spellings(_OTHERS)
_BRACKETED = re.compile(r"[(\[](.+?)[)\]]")


def standard(unit: str) -> str | None:
    """The one spelling of a unit that is known. A capital M may mean millions, so it is none."""
    word = unit.strip().removesuffix(".").casefold()
    return (
        None
        if unit == "M"
        else _ALL.get(word) or (_ALL.get(word.removesuffix("s")) if len(word) > 2 else None)
    )


def same(one: str, other: str) -> bool:
    """Whether these are spellings of one unit."""
    return (standard(one) or one.casefold()) == (standard(other) or other.casefold())


def unit_in(heading: str) -> str:
    """The unit that a heading states, as in "depth (mm)" or "age_hours", or else ""."""
    # Only the first bracket is tried, since a search would scan the rest again from each.
    if bracketed := _BRACKETED.match(heading, len(re.split(r"[(\[]", heading, maxsplit=1)[0])):
        return bracketed[1].strip()
    last = re.split("[ _/]", heading.lower())[-1]
    is_word = last in ("h", "%") or (len(last) > 1 and last not in ("in", "min"))
    is_word &= not re.fullmatch("d[ _]cm", heading.lower())  # the failure level, in whatever unit
    return last if is_word and standard(last) in (*TIMES, *LEVELS) else ""


def without_unit(heading: str) -> str:
    """A heading up to its first bracket."""
    return re.sub(r"[(\[].*", "", heading).strip()


def is_unit(text: str) -> bool:
    """Whether a cell holds nothing but a unit: a known one, or any in brackets."""
    return bool(standard(text) or _BRACKETED.fullmatch(text))


def shared_unit(texts: set[str]) -> str:
    """The word that follows the figure in every one of several texts, or else ""."""
    words = set()
    for text in texts:
        if not (parts := re.fullmatch(r"-?[\d.,]+ ([^\d\s]+)", text)):
            return ""
        words.add(parts[1])
    return words.pop() if len(words) == 1 and len(texts) > 2 else ""


def split_unit(text: str, stated: str = "") -> tuple[str, str]:
    """A cell's figure and its unit, if it has a known one or the `stated` one. Money may stand first."""
    if after := re.fullmatch(r"(.*\d) ?(\D+)", text):
        if standard(after[2]) or same(after[2], stated):
            return after[1], after[2]
    elif (before := re.fullmatch(r"([^\d ]+) ?(\d.*)", text)) and standard(before[1]) in MONEY:
        return before[2], before[1]
    return text, ""
