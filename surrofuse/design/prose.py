"""Fit the user's labels for columns and arms into English sentences, as a journal prints them."""

import re
from collections.abc import Collection

from surrofuse.display.numbers import capitalise_arm_name

_PROPER_NAMES = frozenset(
    """
    African Alzheimer American Ann Apgar Ashworth Asian Barthel Bayley Beck Binet Bishop Borg
    Braden Breslow Caesarean Caucasian Charlson Chinese Clark Cobb Crohn Doppler Duke Dukes
    Edinburgh Elixhauser English European Fagerstrom Framingham French Fuhrman German Glasgow
    Gleason Gram Hamilton Harris Hispanic Hodgkin Hoehn Indian Ishak Japanese Karnofsky Killip
    Lansky Latina Latino Likert Mallampati Mayo Medicaid Medicare Metavir Montreal Nottingham
    Oswestry Oxford Parkinson Rai Rankin Rutherford Snellen Sokal Spanish Tanner Townsend Wechsler
    Zubrod
    """.split()  # noqa: SIM905
)
"""Names of people, places and peoples with which the label of a variable often begins."""

_RACE = re.compile(r"(Black|White)($| (race|ethnicity|or)\b| \()")
"""Matches these words as a race, but not as a colour, as in "White cell count"."""

_CAPITALISED_WORD = re.compile(r"[A-Z][a-z]+(-[a-z]+)*(?=$|[\s,:;(/])")
"""Matches "Age" and "Follow-up", but not "BMI", "HbA1c", "Child-Pugh" or "Crohn's"."""

_LOWER_CASE_WORD = re.compile(r"[a-z]{2,}\b")
_ABBREVIATIONS = frozenset({"Hb", "Hgb", "Hct", "Na", "Ca", "Mg", "Fe", "Cr", "Ig", "Ki", "Lp"})

_ARM_CODE = re.compile(r"-?\d+(\.\d+)?|[A-Za-z]|[IVX]+")
"""Matches a label such as "2", "B" or "III", which needs the word "arm" before it."""


def in_sentence(label: str, peers: Collection[str] = ()) -> str:
    """Put a label's first letter in lower case, unless the label starts with an acronym or a name.

    `peers` are the other labels of the same kind. If at least half of those are in lower case, the
    user does not capitalise labels by habit, so a capital is taken to mark a name.

    >>> in_sentence("Age at diagnosis"), in_sentence("Karnofsky score"), in_sentence("BMI")
    ('age at diagnosis', 'Karnofsky score', 'BMI')
    """
    first_word = _CAPITALISED_WORD.match(label)
    if first_word is None or _starts_with_name(label, first_word[0]):
        return label
    n_lower_case = sum(bool(_LOWER_CASE_WORD.match(peer)) for peer in peers)
    if peers and 2 * n_lower_case >= len(peers):
        return label
    return label[0].lower() + label[1:]


def _starts_with_name(label: str, first_word: str) -> bool:
    """Say whether the capital of a label's first word belongs to a name or an abbreviation."""
    if first_word in _PROPER_NAMES or first_word in _ABBREVIATIONS or _RACE.match(label):
        return True
    # A second capitalised word marks a title, such as "Mini Mental State Examination".
    rest = label.removeprefix(first_word).lstrip()
    return _CAPITALISED_WORD.match(rest) is not None


def label_arm(name: str) -> str:
    """Return an arm's name for a table. A bare code such as "2" becomes "arm 2"."""
    return f"arm {name}" if _ARM_CODE.fullmatch(name) else name


def arm_heading(name: str) -> str:
    """Return an arm's name for a heading or a legend, such as "Treated", "Arm 2" or "mFOLFOX6"."""
    return re.sub(r"^arm ", "Arm ", capitalise_arm_name(label_arm(name)))


def name_arm(name: str, other_name: str) -> str:
    """Return an arm's name for a sentence, such as "the placebo arm" or "arm 2"."""
    name = in_sentence(label_arm(name), [other_name])
    words = name.casefold().split()
    if len(words) > 1 and words[0] in ("arm", "group"):
        return name
    if words and words[-1] in ("arm", "group"):
        return f"the {name}"
    if name.casefold() in ("yes", "no", "true", "false"):
        return f'the "{name}" arm'
    return f"the {name} arm"
