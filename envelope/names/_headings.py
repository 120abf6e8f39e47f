"""What a column's name and unit say of it. Its cells have the last word wherever they can."""

import re

from envelope.names._spelling import is_load_unit, name_key, words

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


def names_load(name: str, unit: str | None) -> bool:
    """Say whether a name or a unit is that of a force, a moment or a stress."""
    return is_load_unit(unit) if unit else bool(_LOAD.fullmatch(name_key(name)))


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


def follows_strength(name: str) -> bool:
    """Say whether a name is that of a reading at failure, which goes with the strength anyway."""
    return names_response(name) and not re.search("strength|stress", name_key(name))


def names_dimension(name: str) -> bool:
    """Say whether a name is that of a coupon's measured size."""
    return bool(_DIMENSION.search(name_key(name)))
