"""Telling speed, power and direction from the names of columns.

A name is split into known words, whatever its letter case and spacing. One word such as
"reactive" or "std" rules a column out, and words that are not known count against it.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cache

from fastkm.files.cells import split_unit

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
        "blade relative rel error offset misalignment position temp temperature energy counter "
        "status flag quality count kvar kva kwh mwh aux consumption supply vertical"
    ),
}
_WORDS = {
    word: tuple(kind.split()) for kind, words in _VOCABULARY.items() for word in words.split()
}
_FOREIGN_UNITS = {
    "speed": r"rpm|.*/min|hz|%|k?v|a|°.?|deg.*|[km]?w",
    "power": r".*(va|var|h)|%|[hk]?pa|m?bar|w/m.|m/s",
    "direction": r"%|°[cf]|m/s|[km]?w",
}
_OWN_UNITS = {
    "speed": r"(.*[ _])?(m/s|mps|m_s|km/h)",
    "power": r"(.*[ _])?[(\[]?kw[)\]]?([ _].*)?|mw|wtur[ _.]w([ _.].*)?",
    "direction": "(?!)",
}
_QUALIFIER = {"speed": "wind", "power": "active", "direction": "wind"}


@cache
def _split(token: str, first: bool = True) -> tuple[str, ...] | None:
    """The meanings of the words that make up a token, if all are known."""
    if not token:
        return ()
    for size in range(len(token), 0, -1):
        word = token[:size]
        # Inside a token, an abbreviation could be any two letters of another word.
        allowed = (
            size > 2 or (first and len(token) - size != 1) or word in ("de", "du", "kw", "ms", "sd")
        )
        allowed = allowed and (first or word != "est")  # as in test
        if word in _WORDS and allowed and (rest := _split(token[size:], False)) is not None:
            return _WORDS[word] + rest
    return None


def _loosely(token: str) -> list[str]:
    """The meanings of the known words inside a token that is not made of them alone."""
    inside = (
        word
        for word, kinds in _WORDS.items()
        if (len(word) > 3 and word in token)
        # "est" also ends test and west.
        or (len(word) == 3 and kinds == ("never",) and token.endswith(word) and word != "est")
    )
    return ["unknown", *(meaning for word in inside for meaning in _WORDS[word])]


def _tokens(name: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", split_unit(name)[0])
    plain = "".join(c for c in plain if not unicodedata.combining(c))
    return re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?i)10\W*min(utes?)?", " ", plain))


def _token_meanings(token: str) -> Sequence[str]:
    if token.isdigit():
        return ["number"]
    if (known := _split(token.casefold())) is not None:
        return known
    humps = [_split(word.casefold()) for word in re.split(r"(?<=[a-z])(?=[A-Z])", token)]
    if None not in humps:
        return [meaning for hump in humps for meaning in hump or ()]
    return _loosely(token.casefold())


def prefix_of(name: str) -> frozenset[str]:
    """The words of a name that say nothing of what it measures, such as a site's."""
    return frozenset(t for t in _tokens(name) if list(_token_meanings(t)) == ["unknown"])


def could_label(text: str) -> bool:
    """Whether part of a column's name could be a turbine's label, unlike "max" or "avg"."""
    found = {meaning for token in _tokens(text) for meaning in _token_meanings(token)}
    return len(text) == 1 or ("never" not in found and bool(found & {"number", "unknown"}))


def score(name: str, unit: str, role: str, ignored: Collection[str] = ()) -> int:
    """How surely a column is this role: 0 if it is not, 1 if in doubt, and higher the surer."""
    found = [m for token in _tokens(name) if token not in ignored for m in _token_meanings(token)]
    others = {"speed", "power", "direction"} - {role}
    telling = set(found) - {"plain", "number"}
    if not telling:
        return 2 * any(re.fullmatch(_OWN_UNITS[role], text.lower()) for text in (unit, name))
    bare_wind = role == "speed" and telling == {"wind"}
    if (role not in found and not bare_wind) or "never" in found or others & set(found):
        return 0
    if re.fullmatch(_FOREIGN_UNITS[role], unit.lower()):
        return 0
    qualified = _QUALIFIER[role] in found and not bare_wind
    if "nacelle" in found and not qualified:
        return 0
    if "unknown" in found:
        return 2 if qualified else 1
    return 3 + 2 * qualified + ("number" not in found)
