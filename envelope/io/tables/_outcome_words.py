"""What a word in a column of outcomes means, and what question the column's name asks."""

import re
import unicodedata

from envelope.io.tables.parsing._numbers import parse_number
from envelope.names._spelling import name_key, tidy, words
from surrogates.base._labels import FAILURE_WORDS, SURVIVAL_WORDS, means_failure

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
_FILLERS = frozenset({"test", "specimen", "sample", "final", "run", "flag", "is", "has", "did"})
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


def word_of(cell: str) -> str:
    """Return a cell in the one spelling by which outcomes are compared."""
    text = tidy(unicodedata.normalize("NFKC", cell))
    number = parse_number(cell.replace(",", "."), ".")
    return f"{number + 0:g}" if number in (0, 1, -1) else text.casefold().strip(".")


def meaning(word: str) -> bool | None:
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
    """What a yes means under this header: {True} a failure, {False} a survival; both or neither."""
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
    """What 1 means in a header such as ``result (1 = pass)``; both senses if it is not clear."""
    stated = re.findall(r"\b([01]) ?= ?([^\W\d][^01=,;/()]*)", legend)
    senses = {(digit == "1") == sense for digit, word in stated for sense in header_sense(word)}
    return senses or {True, False}


def is_neutral(name: str) -> bool:
    """Say whether a name is one such as ``outcome``, under which 1 is by convention a failure."""
    parts = set(words(name)) - _FILLERS
    return name_key(name) in _TARGETS or (bool(parts) and parts <= _NEUTRAL)


def is_headed_as_outcomes(name: str) -> bool:
    """Say whether a name has a word such as ``result``, or only words such as ``failed``."""
    parts = words(name)
    return bool(_NEUTRAL.intersection(parts)) or all(map(header_sense, parts or [""]))
