"""Telling speed, power and direction from the names of columns.

A name is split into known words, whatever its letter case and spacing. One word such as
"reactive" or "std" rules a column out, and words that are not known count against it.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cache, lru_cache

from fastkm.data.units import split_unit, unit_of

ROLES = ("speed", "power", "direction")

_VOCABULARY = {
    "wind": "wind wnd vent viento vento vind wiatru wiatr tuulen vetru ветра",
    "speed": (
        "speed spd velocity vel geschwindigkeit geschw vitesse vit velocidad velocidade velocita "
        "snelheid hastighet hastighed fart predkosc nopeus rychlost скорость v u"
    ),
    "wind speed": "ws wspd wdspd wsp windsp vwind vw wg ff vv",
    "power": (
        "power pwr pow leistung puissance puiss potencia potenza vermogen effekt moc teho vykon "
        "мощность p"
    ),
    "active": "active act real wirk activa attiva ativa actief aktiv czynna cinny активная",
    "active power": "patv",
    "direction": "direction dir richtung direccion direzione direcao direccao richting retning "
    "riktning kierunek suunta smer направление",
    "wind direction": "wd wdir wa dd",
    "nacelle": "nacelle nac gondel gondola",
    "plain": (
        "avg ave average averaged mean mw mittel mittelwert moy moyenne media medio med gem "
        "gemiddelde middel medel srednia средняя de du del do di la of at hub height value abs "
        "absolute amb ambient grid grd prod output measured electrical electric elektrische "
        "electrique total turbine wtg wt wec wea t m ms mps s k kw w deg degrees lv true mit ac "
        "wtc wmet wtur hor horiz horizontal scada ai"
    ),
    "never": (
        "reactive react reactiva reattiva reativa reactief reaktiv blind bierna lois jalovy "
        "реактивная apparent apparente aparente schein theoretical theoretic theor theo "
        "theorique teorica expected possible potential available avail reference ref setpoint "
        "set soll consigne limit rated nominal nenn curve default learned forecast predicted "
        "estimated est lost loss factor cos curtail std stdev stddev sd sigma deviation dev "
        "abweichung abw ecart desviacion desv deviazione variance var min minimum mini minimo "
        "minima max maximum maxi maximo maxima gust boe rafale turbulence ti rotor generator "
        "generatrice generador gen gearbox shaft fan pump drehzahl rotation rpm tip yaw pitch "
        "blade relative rel error offset misalignment position temp temperature "
        "status flag quality count kvar kva kvarh aux consumption supply vertical import"
    ),
    "energy": "energy energie energia ertrag arbeit kwh mwh gwh wh",
    "made": "production produktion produccion generation erzeugung yield generated produced export",
    "meter": "meter counter zahler zahlerstand compteur contador cumulative cumulated accumulated",
}
"""The words for each meaning. "plain" ones say nothing, and "never" ones rule a column out."""
_WORDS = {
    word: tuple(kind.split()) for kind, words in _VOCABULARY.items() for word in words.split()
}
_QUANTITIES = {"speed": "speed", "power": "power", "direction": "angle"}
_FOREIGN_UNITS = re.compile(r"(?i)rpm|.*/min|hz|%|k?v|a|.*(va|var)h?|w/m.")
"""Units that rule out every role, as a known unit of another quantity also does."""
_TELLING_NAMES = {
    "speed": r"(.*[ _])?(m/s|mps|m_s|km/h)",
    "power": r"(.*[ _])?[(\[]?kw[)\]]?([ _].*)?|wtur[ _.]w([ _.].*)?",
}
"""Names with a unit in them, which gives the role of a column whose words do not."""
_QUALIFIER = {"speed": "wind", "power": "active", "direction": "wind"}
"""The meaning that sets each role apart from its look-alikes, such as the rotor's speed."""

_AIR = "(air|amb(iente?)?|out(door|side)?|ext(erieure?|erior|ernal)?|aussen|umgebungs?|env|luft)"
_AIR_TEMPERATURE = re.compile(
    rf"(({_AIR}|nacelle(?=amb)){{0,2}}temp(eratur[ea]?)?{_AIR}{{0,2}}|t{_AIR}|ot|etmp)"
    "(avg|mean|(deg)?[cfk])*"
)

_LONGEST_ABBREVIATION = 2
_ABBREVIATIONS_ANYWHERE = ("de", "du", "kw", "ms", "sd")
_ONLY_FIRST = "est"
"""The abbreviation of "estimated". It counts only at the start, as it also ends "west"."""
_SHORTEST_FOUND_ANYWHERE = 4
"""The letters that a word needs to be recognised among unknown ones."""

# How surely a column is a role.
RULED_OUT = 0
DOUBTFUL = 1
_LIKELY = 2
_ALL_WORDS_KNOWN = 3
_QUALIFIED_BONUS = 2
_UNNUMBERED_BONUS = 1


def _may_stand(word: str, rest: str, first: bool) -> bool:
    """Tell whether a word counts at its place in a token: `first` or not, and before `rest`."""
    if word == _ONLY_FIRST:
        return first
    if len(word) > _LONGEST_ABBREVIATION or word in _ABBREVIATIONS_ANYWHERE:
        return True
    # Inside a token, an abbreviation could be any two letters of another word.
    return first and len(rest) != 1


@cache
def _split(token: str, first: bool = True) -> tuple[str, ...] | None:
    """Return the meanings of the words that make up a token, or None unless all are known."""
    if not token:
        return ()
    for size in range(len(token), 0, -1):  # the longest word first
        word, rest = token[:size], token[size:]
        if word in _WORDS and _may_stand(word, rest, first):
            later = _split(rest, first=False)
            if later is not None:
                return _WORDS[word] + later
    return None


def _shows_in(token: str, word: str) -> bool:
    if len(word) >= _SHORTEST_FOUND_ANYWHERE:
        return word in token
    # Of the shorter words, only endings such as "max" and "std" count.
    if len(word) <= _LONGEST_ABBREVIATION or word == _ONLY_FIRST:
        return False
    return _WORDS[word] == ("never",) and token.endswith(word)


def _loosely(token: str) -> list[str]:
    """Return the meanings of the known words inside a token that also has unknown parts."""
    meanings = ["unknown"]
    for word, word_meanings in _WORDS.items():
        if _shows_in(token, word):
            meanings += word_meanings
    return meanings


def _tokens(name: str) -> list[str]:
    """Split a name into runs of digits and of letters, without its unit, accents or "10 min"."""
    decomposed = unicodedata.normalize("NFKD", split_unit(name)[0])
    plain = "".join(c for c in decomposed if not unicodedata.combining(c))
    plain = re.sub(r"(?i)10\W*min(utes?)?", " ", plain)  # this "min" is not a minimum
    return re.findall(r"\d+|[^\W\d_]+", plain)


@lru_cache(maxsize=2**12)  # a wide table repeats its words, and each is asked for every role
def _token_meanings(token: str) -> Sequence[str]:
    if token.isdigit():
        return ["number"]
    if (known := _split(token.casefold())) is not None:
        return known
    # Capitals may show where the words begin, as in CamelCase.
    humps = [_split(word.casefold()) for word in re.split(r"(?<=[a-z])(?=[A-Z])", token)]
    if None not in humps:
        return [meaning for hump in humps for meaning in hump or ()]
    return _loosely(token.casefold())


def _meanings(name: str, ignored: Collection[str] = ()) -> set[str]:
    tokens = [token for token in _tokens(name) if token not in ignored]
    return {meaning for token in tokens for meaning in _token_meanings(token)}


def prefix_of(name: str) -> frozenset[str]:
    """Return the words of a name that say nothing of what it measures, such as a site's name."""
    return frozenset(t for t in _tokens(name) if list(_token_meanings(t)) == ["unknown"])


def could_label(text: str) -> bool:
    """Tell whether part of a column's name could be a turbine's label, unlike "max" or "avg"."""
    if len(text) == 1:
        return True
    meanings = _meanings(text)
    return not meanings & {"never", "energy"} and bool(meanings & {"number", "unknown"})


def score(name: str, unit: str, role: str, ignored: Collection[str] = ()) -> int:
    """Score how surely a column has this role: `RULED_OUT`, `DOUBTFUL`, or higher if surer."""
    meanings = _meanings(name, ignored)
    if unit_of(unit, "power"):  # the unit overrides the name
        meanings -= {"energy", "meter"}
    telling = meanings - {"plain", "number", "made"}
    if not telling:
        is_named = role in _TELLING_NAMES and re.fullmatch(_TELLING_NAMES[role], name.lower())
        # Many things are measured in degrees.
        has_fitting_unit = role != "direction" and unit_of(unit, _QUANTITIES[role])
        return _LIKELY if is_named or has_fitting_unit else RULED_OUT

    bare_wind = role == "speed" and telling == {"wind"}
    if role not in meanings and not bare_wind:
        return RULED_OUT
    other_roles = set(ROLES) - {role}
    if meanings & {"never", "energy", "meter", *other_roles}:
        return RULED_OUT
    known = unit_of(unit)
    # A speed in "ms" is in m/s.
    if _FOREIGN_UNITS.fullmatch(unit) or (
        known and known.quantity not in (_QUANTITIES[role], "time")
    ):
        return RULED_OUT
    qualified = _QUALIFIER[role] in meanings and not bare_wind
    if "nacelle" in meanings and not qualified:
        return RULED_OUT
    if "unknown" in meanings:
        return _LIKELY if qualified else DOUBTFUL

    points = _ALL_WORDS_KNOWN
    if qualified:
        points += _QUALIFIED_BONUS
    if "number" not in meanings:
        points += _UNNUMBERED_BONUS
    return points


def named_like(role: str, names: Sequence[str]) -> int | None:
    """Return the position of the one name that surely has this role, if there is one."""
    scores = [score(name, split_unit(name)[1], role) for name in names]
    best = max(scores, default=RULED_OUT)
    return scores.index(best) if best > DOUBTFUL and scores.count(best) == 1 else None


def role_in_the_wind(name: str, unit: str) -> str:
    """Give "speed" or "direction" if a column of any table is surely that of the wind."""
    is_of_the_wind = "wind" in _meanings(name) or split_unit(name)[0].casefold() in ROLES
    fitting = (
        role
        for role in ("speed", "direction")
        if is_of_the_wind and score(name, unit, role) > DOUBTFUL
    )
    return next(fitting, "")


def is_air_temperature(name: str) -> bool:
    """Tell whether a name means the air's temperature, and not a gearbox's or a nacelle's."""
    words = "".join(_tokens(name)).casefold()
    return bool(_AIR_TEMPERATURE.fullmatch(words))


def is_energy(name: str, unit: str) -> bool:
    """Tell whether a column is an energy, by its unit if it has one and else by its name."""
    if unit:
        return bool(unit_of(unit, "energy"))
    meanings = _meanings(name)
    return "energy" in meanings and "power" not in meanings


def score_of_energy(name: str, unit: str, ignored: Collection[str] = ()) -> int:
    """Score how surely a column is a turbine's yield. Energy per step beats a cumulative meter."""
    meanings = _meanings(name, ignored)
    is_named = not unit and meanings & {"made", "meter"}
    if not (is_energy(name, unit) or is_named) or meanings & {"never", "speed", "direction"}:
        return RULED_OUT
    points = _LIKELY if "unknown" in meanings else _ALL_WORDS_KNOWN
    return points if "meter" in meanings else points + _QUALIFIED_BONUS
