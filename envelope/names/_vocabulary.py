"""Every word that the readers know, in names of columns and in cells.

A word is only a hint. Wherever the numbers can show what a column or a row is, the readers go by
the numbers, so that a table in another language is read as safely. Do not add a word to mend one
file. The symbols of units are in `_spelling.py`.
"""

import re
from collections.abc import Sequence

from envelope.names._spelling import is_load_unit, name_key, words
from surrogates.base._labels import FAILURE_WORDS, SURVIVAL_WORDS, means_failure

# IDs, notes and groups

# A name is a label if it ends in one of the first set (Run ID), or is made of the second alone
# (Test, but not P_test).
_LABEL_ENDINGS = frozenset(
    {"id", "ids", "no", "nr", "num", "number", "#", "index", "idx", "name", "label", "tag", "code"}
    | {"note", "notes", "comment", "comments", "remark", "remarks", "description", "date"}
    | {"timestamp", "serial", "identifier", "operator", "mode", "datum", "nummer", "bemerkung"}
)
_LABEL_WORDS = _LABEL_ENDINGS | frozenset(
    {"run", "specimen", "case", "subcase", "loadcase", "lc", "sample", "test", "trial", "row"}
    | {"coupon", "item", "part", "batch", "lot", "panel", "series", "group", "block", "lab"}
    | {"replicate", "rep", "repeat", "order", "seed", "job", "sim", "simulation", "sn", "ref"}
    | {"reference", "unnamed", "material", "condition", "node", "element", "path", "scenario"}
    | {"experiment", "iteration", "step", "point", "record", "entry", "year", "revision", "rev"}
    | {"probe", "versuch", "lastfall", "lote", "lotto"}
)
_LABEL_KEYS = frozenset({"loadcase", "loadpath", "loadstep", "s/n", "n°", "nº", "№"})
_RUN_TOGETHER = re.compile(rf"(?:{'|'.join(sorted(_LABEL_WORDS))})(?:id|no|nr|num|number)")
_FILLERS = r"(?:id|no|nr|num|number|code|name|label|material|test|environmental|\W)*"
_GROUPS = {
    "batch": "batch|batches|lots?|heat|charge|lote|lotto",
    "condition": "conditions?|environment|env",
}
_SPECIMEN = re.compile(
    rf"{_FILLERS}(?:specimen|spec|coupon|sample|serial|s/?n|probe|article|piece){_FILLERS}"
    r"|(?:test|part|item)?id"
)
LOCATIONS = (
    *("location", "node", "element", "node id", "element id", "node label", "element label"),
    *("grid", "eid", "nid", "elem"),
)
UNIT_WORDS = frozenset({"unit", "units", "uom", "einheit", "unité", "unite", "unidad", "unità"})


def is_label(name: str, unit: str | None) -> bool:
    """Say whether a name marks an ID or a note. One with a unit never does."""
    parts, key = words(name), name_key(name)
    if unit:
        return False
    if key in _LABEL_KEYS or _RUN_TOGETHER.fullmatch(key):
        return True
    return bool(parts) and (parts[-1] in _LABEL_ENDINGS or _LABEL_WORDS.issuperset(parts))


def is_note(name: str) -> bool:
    """Say whether a name marks remarks, or an account of how a specimen failed."""
    return bool(re.search("note|comment|remark|observ|bemerk|mode|damage", name_key(name)))


def names_group(name: str, kind: str) -> bool:
    """Say whether a name is that of a "batch" or a "condition", as ``Lot No.`` is."""
    return bool(re.fullmatch(f"{_FILLERS}(?:{_GROUPS[kind]}){_FILLERS}", name_key(name)))


def hints_at_group(name: str, kind: str) -> bool:
    """Say whether a name holds such a word among others, as ``Resin lot`` does."""
    return any(re.fullmatch(_GROUPS[kind], word) for word in words(name))


def ends_in_batch(name: str) -> bool:
    """Say whether a name is that of a batch of something, as ``Prepreg lot No.`` is."""
    ending = r"(?:batch|lot|lote|lotto)(?: (?:id|no|nr|num|number|code|#))?|heat (?:id|no|number|#)"
    return bool(
        re.fullmatch(rf"(?!(?:.* )?(?:in|per|of) )(?:.+ )(?:{ending})", " ".join(words(name)))
    )


def names_specimen(name: str) -> bool:
    """Say whether a name is that of the specimens' IDs."""
    return bool(_SPECIMEN.fullmatch(name_key(name)))


def names_remarks(name: str) -> bool:
    """Say whether a name marks free remarks, which are never the outcomes."""
    return name_key(name).startswith(("note", "comment", "remark"))


# Loads, conditions and results

_LOAD = re.compile(
    r"[pfmtqvxyz][xyz0-9]{0,2}|n[xyz]{1,2}|.*(?:load|force|moment|torque|pressure|stress|sigma"
    r"|strength|margin|shear|axial|tension|bending).*"
)
_CONDITION = re.compile(
    r"temp.*|thick.*|thk|humid.*|moist.*|rh|angle|velocity|speed|rate|width|diam.*|dia|length"
    r"|depth|radius|span|age|duration|plies|slenderness|frequency|cycles|dicke"
)
_CONDITION_UNIT = re.compile(r"(?:°|º|deg ?)[CF]?|[CFK]|% ?RH|rad|k?Hz|s|min|h|days?|k?m/s|mm/min")
_SIZE_UNIT = re.compile(r"[cmµμu]?m|in|inch|ft|%")
_MARGIN = re.compile(
    r"(?:failure|damage|tsai\w*|hashin|puck)index|margin|(?:reserve|safety|buckling)factor"
    r"|factorofsafety|utili[sz]ation|strengthratio|unitycheck|^(?:mos|fos|tsaiwu)$"
)
_MARGIN_WORD = re.compile(
    r"fi|rf|mos|fos|irf|blf|dcr|utili?|usage|reserve|exposure|effort|criterion|eigenvalue|tsai"
    r"|hashin|puck|larc|hoffman|buckl\w*|crippl\w*|wrinkl\w*|dimpl\w*|(?:in)?stability|delam\w*"
    r"|debond\w*|ausnutzung\w*|auslastung\w*|sicherheit\w*|beul\w*|knick\w*|flambage|marge"
)
_MARGIN_CAPITALS = re.compile(r"(?<![A-Za-z])(?:M\.?S|S\.?F|F\.?[SI]|R\.F|U[CRF]|D/C)(?![A-Za-z])")
_QUANTITY = re.compile(
    r"time|cpu|mass|weight|cost|mesh|size|mach|friction|residual|error|tolerance|volume|area"
    r"|strain|disp\w*|defl\w*|rotation|energy|freq"
)
_RESPONSE = re.compile(
    r"load|force|stress|strength|strain|elong|extension|displace|deflect|modulus|energy|stiffness"
)
_SETTING = re.compile(r"rate|speed|angle|ratio|pre|hold|cell|confin|lateral|initial|type|direction")
_DIMENSION = re.compile(r"width|thick|area|length|diam|height|span|mass|weight|poisson")
_NOT_MARGINS = frozenset({"strength", "stress", "strain", "load", "capacity", "factor", "rf"})
NO_UNITS = (None, "%", "1", "x", "ratio", "nd")
PERCENT = re.compile(r"(?<![0-9.,][0-9])(?:%|per ?cent|pct)", re.IGNORECASE)  # not "at 150%"


def names_load(name: str, unit: str | None) -> bool:
    """Say whether a name or a unit is that of a force, a moment or a stress."""
    if unit:
        return is_load_unit(unit)
    return bool(_LOAD.fullmatch(name_key(name))) or is_load_unit(name.partition("_")[2])  # as N_kN


def names_condition(name: str, unit: str | None, *, beside_forces: bool = False) -> bool:
    """Say whether a name or a unit is that of a temperature, a size, a speed or the like."""
    if is_load_unit(unit) or re.search("(?:load|force|moment|stress|pressure)$", name_key(name)):
        return False
    if unit and (_CONDITION_UNIT.fullmatch(unit) or (beside_forces and _SIZE_UNIT.fullmatch(unit))):
        return True
    return any(map(_CONDITION.fullmatch, words(name)))


def names_margin(name: str, *, surely: bool = False) -> bool:
    """Say whether a name is that of a margin. RF is not ``surely`` one: it may be a reaction."""
    key = name_key(name).replace(".", "")
    return bool(_MARGIN.search(key)) or (not surely and key in ("fi", "rf", "ms"))


def hints_at_margin(name: str) -> bool:
    """Say whether a name holds a margin's initials or a mode of failure, as ``FI_2`` does."""
    if re.search("(?:load|force|moment|stress|strain|pressure|reaction)s?$", name_key(name)):
        return bool(re.search(r"(?i)\b(?:fi|mos)\b|^rf\b", name.replace("_", " ")))
    initials = _MARGIN_CAPITALS.search(name) or re.match("(?:FI|MoS|FoS)(?![A-Z])", name)
    return bool(initials or re.match("RF[a-z]{3}", name)) or any(
        map(_MARGIN_WORD.fullmatch, words(name))
    )


def are_siblings(name: str, other: str) -> bool:
    """Say whether two names share a first or a last word, as ``eta web`` and ``eta flange`` do."""
    first, second = words(name), words(other)
    if not (first and second) or (len(first) == 1) != (len(second) == 1):
        return len(second) == 1 and second[0] in first[:1] + first[-1:]
    return first[0] == second[0] or first[-1] == second[-1]


def names_quantity(name: str) -> bool:
    """Say whether a name is that of a run's setting or result which is no margin."""
    return any(map(_QUANTITY.fullmatch, words(name)))


def names_strength(name: str) -> bool:
    """Say whether a name is that of a strength."""
    return bool(re.search("strength|festigkeit|^uts$|^rm$", name_key(name)))


def names_response(name: str) -> bool:
    """Say whether a name is that of something which a test measures, and does not set."""
    return bool(_RESPONSE.search(name_key(name))) and not any(map(_SETTING.match, words(name)))


def names_no_margin(name: str) -> bool:
    """Say whether a name is that of a quantity which does not fail at zero, such as a stress."""
    return "margin" not in words(name) and not _NOT_MARGINS.isdisjoint(words(name))


def names_modulus(name: str) -> bool:
    """Say whether a name is that of a modulus, which has the unit of a strength."""
    return "modulus" in name_key(name)


def names_whole_quantity(name: str) -> bool:
    """Say whether a name is that of a quantity which is often written in whole numbers."""
    return names_load(name, None) or bool(re.search("temp|length|depth", name_key(name)))


def names_dimension(name: str) -> bool:
    """Say whether a name is that of a coupon's measured size."""
    return bool(_DIMENSION.search(name_key(name))) or name_key(name) == "thk"


# Outcomes

# Answers, whose meaning depends on the question that the header asks.
YES = frozenset({"1", "true", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"})
NO = frozenset({"0", "false", "no", "n", "falsch", "faux", "falso", "nein", "non"})
ANSWERS = YES | NO
PLAIN_ANSWERS = frozenset({"1", "0", "true", "false", "wahr", "falsch", "vrai", "faux"})
# Words that may only compare a result with a specification.
VERDICTS = frozenset(
    {"pass", "passes", "passed", "safe", "ok", "go", "success", "p"}
    | {"fail", "fails", "failed", "failure", "unsafe", "nok", "not ok", "ng", "no-go", "f"}
    | {"i.o", "io", "n.i.o", "nio"}
)
_NEUTRAL = frozenset({"outcome", "result", "status", "verdict", "state", "hit", "class"})
_TARGETS = frozenset({"y", "label", "target"})
_OUTCOME_FILLERS = {"test", "specimen", "sample", "final", "run", "flag", "is", "has", "did"}
_MORE_WORDS = dict.fromkeys(
    ["break", "bruch", "rotura", "rottura", "collapse", "collapsed", "burst", "n.i.o", "nio"], True
) | dict.fromkeys(["i.o", "io"], False)
_SURVIVAL_STEMS = ("surviv", "unfail", "censored", "accepted", "acceptable", "conform")
_UNBROKEN = (
    r"run[ _-]?outs?|(?:right[ -])?censored|suspen(?:ded|sion)|surviv(?:ed|or)|unbroken|unfailed"
    r"|(?:no|not|did ?n[o'’]t|without|never)[ _-]?(?:fail|br[eo]|fractur|ruptur)\w*|dnf"
    r"|durchl(?:ä|ae)ufer|(?:kein|ohne) bruch|non rompue?|(?:pas de|sans) rupture|sin rotura"
)
_STOPPED = "stopped|halted|interrupted|discontinued|r/o"  # beside a strength, but not as an outcome
_SAYS_UNBROKEN = re.compile(rf"(?<!not )(?<!no )(?<!non-)\b(?:{_UNBROKEN}|{_STOPPED})\b|^intact$")
COLLAPSES = ("collapse", "collapsed")
OUTCOME_HEADINGS = ("failed", "failure", "passed")  # outcomes that often name a column too
STATUS_NAME = re.compile(
    r"^(?:test)?(?:r[eé]sult(?:at|ado)?|outcome|status|verdict|event|delta|ergebnis|befund|esito)$"
    r"|^cens|censor|susp|^(?:результат|wynik|結果|结果|判定)$"
)
BREAKAGE_NAME = re.compile(
    r"(?:(?:specimen|sample|is|has|did|it|result|status|outcome|event) )*"
    r"(?:fail(?:ed|ure)?|broken?|fractured?|ruptured?)(?: flag| y n)?"
)
FAILURE_MODE_NAME = re.compile(r"(?:failure|fracture)(?:mode|type)?|(?:mode|type)offailure")
SAYS_FAILED = re.compile("fail(?:ed|ure)?|broken?")
MENTIONS_FAILURE = re.compile("fail|br[eo]")


def outcome_of(word: str) -> bool | None:
    """Return True for a failure and False for a survival; None for an answer or another word."""
    if word in ANSWERS:
        return None
    if re.fullmatch(_UNBROKEN, word):
        return False
    return _MORE_WORDS.get(word, means_failure(word))


def says_unbroken(word: str) -> bool:
    """Say whether a cell, which may be a remark, says that a specimen did not break."""
    return bool(_SAYS_UNBROKEN.search(word))


def header_sense(name: str) -> set[bool]:
    """Return what "yes" means under a header: {True} a failure, {False} a survival.

    The set is empty if the header says neither, and holds both if it says both.
    """
    text = " ".join(words(re.sub("n['’]t", " not", name)))
    for phrase, word in {"run out": "runout", "no go": "nok", "non ": "not "}.items():
        text = re.sub(rf"\b{phrase}", word, text)
    parts, senses = text.split(), set()
    for previous, word, following in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
        fails = word in FAILURE_WORDS or word.startswith("fail")
        if fails or word in SURVIVAL_WORDS or word.startswith(_SURVIVAL_STEMS):
            negated = previous in ("not", "no", "never", "without")
            senses.add(fails != (negated or following in ("free", "avoided", "prevented")))
    return senses


def legend_sense(legend: str) -> set[bool]:
    """Return what 1 means in a header such as ``result (1 = pass)``; both senses if not clear."""
    stated = re.findall(r"\b([01]) ?= ?([^\W\d][^01=,;/()]*)", legend)
    senses = {(digit == "1") == sense for digit, word in stated for sense in header_sense(word)}
    return senses or {True, False}


def is_neutral(name: str) -> bool:
    """Say whether a name is one such as ``outcome``, under which 1 is by convention a failure."""
    parts = set(words(name)) - _OUTCOME_FILLERS
    return name_key(name) in _TARGETS or (bool(parts) and parts <= _NEUTRAL)


def is_headed_as_outcomes(name: str) -> bool:
    """Say whether a name has a word such as ``result``, or only words such as ``failed``."""
    parts = words(name)
    return bool(_NEUTRAL.intersection(parts)) or all(map(header_sense, parts or [""]))


# Counts

_COUNT_PREFIXES = ("", "n", "no", "no.", "num", "number", "numberof", "no.of", "#", "count")
TESTED = ("tested", "tests", "trials", "specimens", "samplesize")
PERHAPS_TESTED = ("n", "total", "ntotal", "count", "runs", "samples")  # or loads, or IDs
FAILURES = ("failed", "failures", "fails", "fail", "failing", "broken", "broke", "hits")
SURVIVORS = ("passed", "passes", "pass", "survived", "survivors", "safe", "misses")
REPEATS = ("count", "counts", "repeats", "quantity", "qty", "pcs", "pieces", "anzahl")
PERHAPS_REPEATS = (*PERHAPS_TESTED, *TESTED, "freq", "frequency", "number", "occurrences")
SHARE = re.compile(r"%|percent|pct|fraction|proportion|share|(?<![a-z])rat(?:e|io)", re.IGNORECASE)


def names_count(name: str, nouns: Sequence[str]) -> bool:
    """Say whether a name is that of a count of one of these, as ``No. of failures`` is."""
    keys = {prefix + noun for prefix in _COUNT_PREFIXES for noun in nouns}
    return name_key(name) in keys | {noun + "count" for noun in nouns}


# Rows that are not data, and cells with no value

# These name a summary even alone; the others may also name a load case or a specimen.
_SUMMARIES = frozenset(
    {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median", "count"}
    | {"stdev", "stddev", "std", "sd", "standarddeviation", "cv", "cov", "mittelwert", "summe"}
)
_PERHAPS_SUMMARY = re.compile(
    r"m(?:ax|in)(?:imum|imo)?|range|dev(?:iation)?|varia(?:nce|tion)|ave|subtotal|basis"
    r"|allowable|characteristic|moy(?:enne)?|m[eé]dia|promedio|gemiddelde|[eé]cart"
    r"|\w*abweichung"
)
ORDER_STATISTICS = ("min(?:imum|imo)?", "max(?:imum|imo)?", "median", "range", "count")
TEST_SETTING = re.compile(
    r"temp|humid|speed|\brate\b|date|time|operator|version|revision|issue|ga(?:u)?ge|width|thick"
    r"|length|diam|\barea\b|cell|preload|project|order|\bjob\b|report|page|machine|standard"
    r"|number|count|\bno\b|\bnr\b|year|batch|\blot\b|factor|frequency",
    re.IGNORECASE,
)
REJECTED = re.compile(r"^void|invalid|not valid|discard|exclude|disregard|ungültig", re.IGNORECASE)
VALIDITY_NAME = re.compile(r"(?:is|test)?valid(?:ity|test)?\W?")
DITTO = re.compile(r"""["'“”„〃,^|↑↓-]{1,4}|(?i:ditto|do\.|dito|idem|same|as above)""")
MISSING = frozenset(
    {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "tbd"}
    | {"inf", "-inf", "+inf", "infinity", "-infinity", "missing"}
)


def is_missing(cell: str) -> bool:
    """Say whether a cell is blank, a word for "no value", or a spreadsheet error such as #N/A."""
    word = cell.strip().casefold()
    return word in MISSING or bool(re.fullmatch(r"#(?:n/a|nv|\S+[!?]|#+)", word))


def names_summary(label: str, *, surely: bool = False) -> bool:
    """Say whether a short label holds a word such as "mean" or "max".

    With ``surely``, the label must be just one word that can only name a summary.
    """
    if name_key(label).replace(".", "").rstrip(":=") in _SUMMARIES:
        return True
    parts = words(label)
    if surely or len(parts) > 6:  # a sentence is a remark
        return False
    return any(word in _SUMMARIES or _PERHAPS_SUMMARY.fullmatch(word) for word in parts)
