"""Finds what a label such as T_std, u(T) or T_var says of its column.

Arithmetic keeps labels, so a label cannot prove what its column holds. It only helps to choose
among several columns, and may cause a warning.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .names import Index, few, warn_of_label, without_unit

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\x00-\x7f]|%")
_UNCERTAINTY = re.compile(
    r"u[abc]?|sd|sem?|std?(dev|err|error)?|sdev|stdv|stev|sig(ma)?s?|[σ±δsed]|err(or)?s?|noise"
    r"|\w*unc(ert(ainty|ainties)?)?|dev(iation)?|delta|rmse?|ran|rand(om)?|stat|sys(t(ematic)?)?",
    re.I,
)
# These words say that a column is no standard deviation. None of them can be a unit, a height or a
# channel.
_OTHER = {
    r"(?i)(?<!std )(?<!sd )\b(i?var(iances?)?|invvar|mse)\b|^u ²": "a variance",
    r"(?i)\b(rel|relative|rsd|cv)\b": "a relative uncertainty",
    r"^U\b(?!.* )|^U 9\d|(?<!\w )\b[23] (?i:se|sd|σ|sigma)\b|\b(ci|CI|(?i:expanded|fwhm|tol))\b": (
        "an expanded uncertainty or the width of an interval"
    ),
}
_NO_UNCERTAINTY = re.compile(r"(?i)\b(qc|qa|flags?|mask|count|n|min|max|mean|median|weights?)\b")
# These words may state a unit or a factor. We prefer a column that is named without them.
_UNCLEAR = re.compile(r"(?i)[239%‰²]|\b(pct|pc|percent|ppm|frac|r|exp|w|wt|cov|hi|lo|raw|ref)\b")


def words_of(text: str) -> list[str]:
    return _WORD.findall(text)


def says_uncertainty(words: Sequence[str]) -> bool:
    return any(map(_UNCERTAINTY.fullmatch, words))


class Affix(NamedTuple):
    """A prefix or suffix that a set of labels adds to the names of the inputs."""

    labels: list[str]  # There is one label for each name.
    words: list[str]  # the added words, without any unit in brackets

    @property
    def other_meaning(self) -> str:
        """What the labels plainly name, if that is not a standard deviation, and else ""."""
        text = " ".join(self.words)
        if not says_uncertainty(self.words) and _NO_UNCERTAINTY.search(text):
            return "no uncertainty"
        return next((what for pattern, what in _OTHER.items() if re.search(pattern, text)), "")

    def suspicion(self, name: str) -> tuple[bool, bool, bool]:
        """Return a sorting key, by which the plainest standard deviation of `name` comes first."""
        added = words_of(self.labels[0].replace(name, " ", 1))
        unclear = _UNCLEAR.search(" ".join(word for word in added if word not in words_of(name)))
        return bool(self.other_meaning), bool(unclear), not says_uncertainty(self.words)


def _added(name: str, label: str, rest: str) -> list[str]:
    """List the words that a label adds to a name. `rest` is the label with the name cut out."""
    own = words_of(name)
    whole, around = (
        [word for word in words_of(without_unit(text).name) if word not in own]
        for text in (label, rest)
    )
    # A short name may lie within a word by chance, as t does in "uncertainty".
    return whole if says_uncertainty(whole) else around


def _around_stems(names: Sequence[str], stems: Sequence[str], index: Index) -> Iterator[Affix]:
    longest, name = max(zip(stems, names, strict=True), key=lambda pair: len(pair[0]))
    for label in index.labels if longest else ():
        for at in re.finditer(f"(?={re.escape(longest)})", label):
            before = label[: at.start()]
            after = label[at.start() + len(longest) :]
            if index.has_all(before + stem + after for stem in stems):
                labels = [before + stem + after for stem in stems]
                yield Affix(labels, _added(name, label, f"{before} {after}"))


def _within_names(names: Sequence[str], index: Index) -> Iterator[Affix]:
    """Yield labels such as T_std (K), T_std_K or T_std, for a name that ends in its unit."""
    for affix in sorted({x for label in index.labels for x in re.findall("[_ ][^\\W_]+", label)}):
        labels: list[str] = []
        for name in names if says_uncertainty([affix[1:]]) else ():
            cuts = [found.start() for found in re.finditer(r" *[(\[]|_|$", name)]
            spellings = [name[:cut] + affix + name[cut:] for cut in cuts]
            labels += [x for x in [*spellings, without_unit(name).name + affix] if index.find(x)][
                :1
            ]
        if len(set(labels)) == len(names):
            yield Affix(labels, [affix[1:]])


def _length_of_common_start(texts: Sequence[str]) -> int:
    """Count the characters with which all texts start alike."""
    is_common = [len(set(characters)) == 1 for characters in zip(*texts, strict=False)]
    return [*is_common, False].index(False)


def affixes(names: Sequence[str], index: Index) -> list[Affix]:
    """List each affix, such as "u_" or "_std", with which every name is among the labels."""
    stems = list(names)  # We drop the start and the end that all share, such as "_mean".
    for _ in range(2):
        shared = _length_of_common_start(stems)
        stems = [stem[shared:][::-1] for stem in stems]
    searches = [_around_stems(names, x, index) for x in (names, stems)]
    found = next(filter(None, map(list, [*searches, _within_names(names, index)])), [])
    return list({tuple(affix.labels): affix for affix in reversed(found)}.values())[::-1]


def uncertainties_of(names: Sequence[str], labels: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield each label that plainly is an uncertainty of one name, after that name."""
    known = set(names)
    for label in (label for label in labels if label not in known):
        cuts = sorted({0, len(label), *(n for x in _WORD.finditer(label) for n in x.span())})[:16]
        for name in (label[start:end] for start in cuts for end in cuts):
            words = words_of(label.replace(name, " ", 1)) if name in known else []
            if says_uncertainty([x for x in words if len(x) > 1 or x in "uσ"]) or "var" in words:
                yield name, label
                break


def warn_if_other(argument: str, affix: Affix) -> None:
    if meaning := affix.other_meaning:
        warn_of_label(
            f"{argument} is read as standard deviations, though by their names its columns "
            f"{few(affix.labels)} hold {meaning}. If you have converted them, all is well"
        )


def standard(argument: str, names: Sequence[str], index: Index) -> list[str] | None:
    """Return the labels of the standard deviations of these names, if they all have one affix."""
    if not (found := sorted(affixes(names, index), key=lambda x: x.suspicion(names[0]))):
        return None
    taken, *others = found
    way = (
        "Add independent parts in quadrature, and give a part that the points share to "
        "rectigauss.joint, as shared="
    )
    if others and others[0].suspicion(names[0]) == taken.suspicion(names[0]):
        raise ValueError(
            f"{argument} has both {taken.labels[0]!r} and {others[0].labels[0]!r}. {way}"
        )
    warn_if_other(argument, taken)
    accounted_for = {label for x in found if x is taken or x.other_meaning for label in x.labels}
    if left := [x for _, x in uncertainties_of(names, index.labels) if x not in accounted_for]:
        warn_of_label(f"{argument} takes {few(taken.labels)}, and leaves out {few(left)}. {way}")
    return taken.labels
