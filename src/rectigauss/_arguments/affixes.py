"""What a label such as T_std, u(T) or T_var says of its column, by what it adds to a name."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._libraries.caller import warn
from .names import Index, few

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\x00-\x7f]|%")
# The words for an uncertainty of any kind, and those that mean one only among uncertainties.
_UNCERTAINTY = re.compile(
    r"u[abc]?|sd|sem|std?(dev|err|error)?|sdev|stdv|stev|sig(ma)?s?|[σ±]|err(or)?s?"
    r"|unc(ert(ainty|ainties)?)?|i?var(iance)?s?",
    re.I,
)
_SHORT = re.compile(
    r"[sedδ]|se|dev(iation)?|delta|noise|rmse?|ran|rand(om)?|stat|sys(t(ematic)?)?|shared|cal", re.I
)
# What other words mean, and how to get a standard deviation from that.
_OTHER = {
    "(?i:ivar|invvar|inv(erse)?|w|wt|wgt|weights?)": ("an inverse variance", "1 / its square root"),
    "(?i:var(iance)?s?|cov|mse|sq(uared)?|²)": ("a variance", "its square root"),
    "(?i:%|‰|pct|pc|perc(ent(age)?)?|ppm|r|rel(ative)?|rsd|cv|frac(tion(al)?)?)": (
        "a relative uncertainty",
        "it as a fraction, times abs(mean)",
    ),
    "U|2|3|9[059]|(?i:exp(anded)?|ci|fwhm|hwhm|tol(erance)?|mpe|halfwidth|iqr|mad)": (
        "an expanded uncertainty or the width of an interval",
        "it over its coverage factor",
    ),
}
_NO_UNCERTAINTY = re.compile(
    r"q[acf]?|dqf?|flags?|flg|quality|status|mask|valid|n|n?obs|num|count|cnt|id|units?|snr|raw"
    r"|min|max|lo(w(er)?)?|hi(gh)?|upper|range|mean|avg|median|value|true|pred|ref|bias|offset",
    re.I,
)


class Affix(NamedTuple):
    labels: list[str]  # one for each name
    words: list[str]  # those that they add

    @property
    def fault(self) -> str:
        """Why these columns hold no standard deviations, if their labels say so."""
        for pattern, (what, remedy) in _OTHER.items():
            if any(re.fullmatch(pattern, word) for word in self.words):
                return f"{what}. Pass {remedy}, under the input's own name"
        if not says_uncertainty(self.words) and any(map(_NO_UNCERTAINTY.fullmatch, self.words)):
            return "no uncertainty. Pass the columns that hold the standard deviations"
        return ""


def words_of(text: str) -> list[str]:
    return _WORD.findall(text)


def says_uncertainty(words: Sequence[str]) -> bool:
    return any(_UNCERTAINTY.fullmatch(word) or _SHORT.fullmatch(word) for word in words)


def _stems(names: Sequence[str]) -> list[str]:
    """Less the start and the end that all share, as T and p are of T_mean and p_mean."""
    for _ in range(2):
        shared = sum(
            1 for _ in itertools.takewhile(lambda x: len(set(x)) == 1, zip(*names, strict=False))
        )
        names = [name[shared:][::-1] for name in names]
    return list(names)


def _added(name: str, before: str, after: str) -> list[str]:
    own = words_of(name)
    return [word for word in words_of(f"{before} {after}") if word not in own]


def affixes(names: Sequence[str], index: Index) -> list[Affix]:
    """Each way in which the labels repeat all names with one affix."""
    for stems in (names, _stems(names)):
        longest, name = max(zip(stems, names, strict=True), key=lambda x: len(x[0]))
        found: dict[tuple[str, ...], Affix] = {}
        for label in index.labels if longest else ():
            for at in re.finditer(f"(?={re.escape(longest)})", label):
                before, after = label[: at.start()], label[at.start() + len(longest) :]
                if index.has_all(before + stem + after for stem in stems):
                    labels = [before + stem + after for stem in stems]
                    # A short name may lie within a word by chance, as t does in "uncertainty".
                    whole = _added(name, label, "")
                    words = whole if says_uncertainty(whole) else _added(name, before, after)
                    found.setdefault(tuple(labels), Affix(labels, words))
        if found:
            return list(found.values())
    return []


def _other_uncertainties(names: Sequence[str], labels: set[str]) -> Iterator[tuple[str, str]]:
    """The labels that are an uncertainty of one name, each after that name."""
    known = set(names)
    for label in sorted(labels - known):
        cuts = sorted({0, len(label), *(n for x in _WORD.finditer(label) for n in x.span())})
        for start, end in itertools.combinations(cuts[:16], 2):
            if (name := label[start:end]) in known and any(
                map(_UNCERTAINTY.fullmatch, _added(name, label[:start], label[end:]))
            ):
                yield name, label
                break


def rivals(names: Sequence[str], index: Index) -> str:
    """An uncertainty that the labels have beside the bare name of an input, in words."""
    found = _other_uncertainties(names, set(index.labels))
    return next((f"both {name!r} and {label!r}" for name, label in found), "")


def check_alone(argument: str, labels: Sequence[str]) -> None:
    """For standard deviations where the inputs have no names that their labels could add to."""
    ends = [words_of(label)[1:][-1:] for label in labels]
    if all(ends) and all(re.fullmatch("i?var(iance)?", end, re.I) for (end,) in ends):
        warn(f"{argument} has the columns {few(labels)}, and is read as standard deviations")


def standard(argument: str, names: Sequence[str], index: Index) -> list[str] | None:
    """The labels of the standard deviations of these names, if they all have one affix."""
    if not (found := affixes(names, index)):
        return None
    if not (sound := [x for x in found if not x.fault]):
        raise ValueError(
            f"{argument} takes standard deviations, and by its name the column "
            f"{found[0].labels[0]!r} holds {found[0].fault}"
        )
    sound = [x for x in sound if says_uncertainty(x.words)] or sound
    taken = sound[0].labels
    rest = set(index.labels).difference(*(x.labels for x in found if x.fault), taken)
    way = (
        "Add independent parts in quadrature, and give a part that the points share to "
        "rectigauss.joint, as shared="
    )
    if sound[1:]:
        raise ValueError(f"{argument} has both {taken[0]!r} and {sound[1].labels[0]!r}. {way}")
    if left := [label for _, label in _other_uncertainties(names, rest)]:
        warn(f"{argument} takes the columns {few(taken)}, and leaves out {few(left)}. {way}")
    if sound[0].words and not says_uncertainty(sound[0].words):
        warn(
            f"the columns {few(taken)} of {argument} are taken as standard deviations, which "
            f"their names do not say. If they are, name them as in '{names[0]}_std'"
        )
    return taken
