"""What paths say about members and lead times, for files that do not say it themselves."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

from ngdiag._conventions.models import pattern_of
from ngdiag._conventions.times import STAMP

Words = tuple[str, ...]
# Paths are cut into words and numbers or, if that gives unequal counts, only at separators.
_CUTS = (re.compile(r"[0-9]+|[^0-9/_.-]+|.", re.DOTALL), re.compile(r"[^/_.-]+|.", re.DOTALL))
# Markers, whose first group is a label.
LEAD = re.compile(
    r"(?:(?<![a-z0-9])(?:f|fc|ff|fh|fhr|lead|step)_?|(?<=atm|sfc|dyn|phy)f|\+)([0-9]{1,6})", re.I
)
FACE = re.compile(rf"(?<![a-z])(?=(?:{pattern_of('tiles')})_?[0-9])[a-z]+_?([0-9]{{1,4}})", re.I)
DATE = re.compile(rf"(?<![0-9])({STAMP})(?![0-9])")
MONTH = re.compile(r"(?<![0-9])((?:19|20)[0-9]{2}-?(?:0[1-9]|1[0-2]))(?![-_]?[0-9])")
_SUMMARY = re.compile(
    r"(?<![a-z])(ens_?|ge)?(mean|avg|median|sd|std|stde?v|stddev|spr|sprd|spread|variance|truth"
    r"|(?<![0-9])(min|max))(?![a-z])",
    re.I,
)
_CONTROL = re.compile(
    r"(?<![a-z])(ge)?(c|cf|cn?tr?l|control|det\w*|hres|ref\w*|base\w*)(?![a-z])", re.I
)
_MEMBER_PREFIX = re.compile(r"(?<![a-z])(m|mem|member|mbr?|ens|e|gep|p|r|run)[_.-]?$", re.I)
# Names that fill this share of all combinations of their words are a table, and not one label.
_TABLE_SHARE = 0.75


def _words(paths: Sequence[str]) -> dict[str, Words] | None:
    """The paths cut so that they line up, if they follow one pattern."""
    for cut in _CUTS:
        words = {path: tuple(cut.findall(path)) for path in set(paths)}
        if len(set(map(len, words.values()))) == 1:
            return words
    return None


def member_words(paths: Sequence[str], times: Sequence[Hashable]) -> list[Words] | None:
    """For each path, the words that vary among files of the same time, and so name a member."""
    words = _words(paths)
    if words is None:
        return None
    by_time = defaultdict(set)
    for path, time in zip(paths, times, strict=True):
        by_time[time].add(path)
    places = set()
    for group in set(map(frozenset, by_time.values())):
        columns = zip(*(words[path] for path in group), strict=True)
        places |= {place for place, column in enumerate(columns) if len(set(column)) > 1}
    return [tuple(words[path][place] for place in sorted(places)) for path in paths]


def member_numbers(names: Sequence[Words]) -> list[int] | None:
    """The members' numbers, if one number is all that tells their paths apart."""
    if not all(len(set(name)) == 1 and re.fullmatch("[0-9]{1,18}", name[0]) for name in names):
        return None
    numbers = [int(name[0]) for name in names]
    return numbers if len(set(numbers)) == len(numbers) else None


def other_member_words(paths: Sequence[str], times: Sequence[Hashable]) -> Iterator[list[Words]]:
    """Further readings: one word alone, or each pattern of names (control, perturbed) by itself."""
    names = member_words(paths, times)
    for column in zip(*names or (), strict=True):
        yield [(word,) for word in column]
    patterns = defaultdict(list)
    for index, path in enumerate(paths):
        patterns[re.sub("[0-9]+", "#", path)].append(index)
    keys: dict[int, Words] = {}
    for pattern, indices in patterns.items():
        own = member_words([paths[i] for i in indices], [times[i] for i in indices]) or []
        keys |= {index: (pattern, *words) for index, words in zip(indices, own, strict=False)}
    if len(keys) == len(paths):
        yield [keys[index] for index in range(len(paths))]


def found_in(paths: Sequence[str], marker: re.Pattern[str]) -> Iterator[tuple[str, ...]]:
    """For each place at which all paths have a marker, its text in each."""
    return zip(*([match[1] for match in marker.finditer(path)] for path in paths), strict=False)


def is_all(paths: Sequence[str], marker: re.Pattern[str], texts: Sequence[str]) -> bool:
    """Whether the paths differ in nothing but a marker that cannot be a member's number."""
    if len({marker.sub("", path) for path in paths}) > 1:
        return False
    if marker is not LEAD or all(re.search("fh|lead|step|[+]", path, re.I) for path in paths):
        return True
    numbers = sorted(map(int, texts))
    return numbers[-1] - numbers[0] >= 2 * len(numbers) - 2 or all(len(t) == 3 for t in texts)


def named_as_summaries(paths: Sequence[str]) -> list[str]:
    """The few paths that have a word such as mean or spread where the many have none."""
    words = [Counter(match[0].lower() for match in _SUMMARY.finditer(path)) for path in paths]
    usual, count = Counter(frozenset(own.items()) for own in words).most_common(1)[0]
    odd = [path for path, own in zip(paths, words, strict=True) if own - Counter(dict(usual))]
    return odd if count > len(paths) / 2 else []


def strays(paths: Sequence[str]) -> list[str]:
    """The few paths that break a numbered series, and are not named as its control."""
    patterns = [re.sub("[0-9]+", "#", path) for path in paths]
    usual, count = Counter(patterns).most_common(1)[0]
    if count < max(5, 0.8 * len(paths)):
        return []
    known = len(_CONTROL.findall(usual))
    odd = [path for path, pattern in zip(paths, patterns, strict=True) if pattern != usual]
    return [path for path in odd if len(_CONTROL.findall(path)) <= known]


def vary_in_two_ways(paths: Sequence[str]) -> bool:
    """Whether the files of one time run through the combinations of words, as in a table.

    Dates aside, which there are the starts of a lagged ensemble.
    """
    undated = list({DATE.sub("", path) for path in paths})
    names = member_words(undated, [None] * len(undated)) or []
    # Words that change together are one way of varying.
    ways = {tuple(map(column.index, column)) for column in zip(*names, strict=True)}
    counts = [len(set(way)) for way in ways]
    return len(ways) > 1 and max(counts) < len(names) >= _TABLE_SHARE * math.prod(counts)


def advice(paths: Sequence[str], of_one_time: Sequence[str]) -> str:
    """The templates that would settle what the varying words of these paths mean."""
    words = _words(paths)
    if words is None:
        return "Say what the names mean with a template, such as 'mem{member}_f{lead_time}.nc'."
    first = words[paths[0]]
    columns = list(zip(*words.values(), strict=True))
    varying = [place for place, column in enumerate(columns) if len(set(column)) > 1]
    ways: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for place in varying:
        if len({words[path][place] for path in of_one_time}) > 1:
            ways[tuple(map(columns[place].index, columns[place]))].append(place)
    places = [way[0] for way in ways.values()]

    def template(names: dict[int, str]) -> str:
        marks = dict.fromkeys(varying, "*") | {at: f"{{{name}}}" for at, name in names.items()}
        return "".join(marks.get(place, word) for place, word in enumerate(first))

    def is_member_like(place: int) -> tuple[bool, int]:
        return bool(_MEMBER_PREFIX.search("".join(first[:place]))), len(set(columns[place]))

    if len(places) < 2:
        return (
            f"Say which part names the member, as in '{template(dict.fromkeys(places, 'member'))}'."
        )
    member = max(places, key=is_member_like)
    others = [place for place in places if place != member]
    names = ["lead_time", *(f"part{n}" for n in range(2, len(others) + 1))]
    return (
        "Say what each part is, as in "
        f"'{template({member: 'member'} | dict(zip(others, names, strict=True)))}' (any name will "
        "do: level, tile, experiment) or, if every file is a member, "
        f"'{template({place: f'member_{n}' for n, place in enumerate(places, 1)})}'."
    )


def missing_corner(same_member: str, same_time: str, neither: str) -> str | None:
    """The likely path of a missing file, from the three that complete a rectangle with it."""
    words = _words([same_member, same_time, neither])
    if words is None:
        return None
    columns = zip(words[same_member], words[same_time], words[neither], strict=True)
    return "".join(member if member != other else time for member, time, other in columns)
