"""Paths that name their parts, such as `{lead_time}/mem{member}_tile{tile}.nc`."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions import times
from ngdiag._conventions.dimensions import LAST_RESORT_MEMBER, LEAD_TIME, MEMBER, TIME, describes
from ngdiag._conventions.units import SECONDS

Labels = dict[str, Any]  # by placeholder

_PLACEHOLDER = r"\{(?P<name>[^\W\d]\w*)(?::(?P<form>[^{}]+))?\}"
_TOKEN = re.compile(rf"{_PLACEHOLDER}|\*\*/|\[!?\]?[^\]/]*\]|.", re.DOTALL)
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*?", "?": "[^/]"}
_DATE_DIGITS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
_MOST_WILDCARDS = 20


class Template(NamedTuple):
    glob: str
    pattern: re.Pattern[str]
    date_forms: dict[str, list[tuple[str, str]]]  # for a date, the groups that hold it and how

    @classmethod
    def parse(cls, text: str, *, anchored: bool = True) -> "Template | None":
        """The template that `text` is, if it has a placeholder."""
        if not re.search(_PLACEHOLDER, text):
            return None
        glob, pattern, named = "", "" if anchored else ".*?", set()
        date_forms: dict[str, list[tuple[str, str]]] = {}
        for token in _TOKEN.finditer(text):
            name, form = token["name"], token["form"] or ""
            if name is None:
                glob += "" if token[0] == "*" and glob.endswith("*") else token[0]
                pattern += _literal(token[0])
                continue
            wildcards = "/".join("*" * (form.count("/") + 1))
            glob = glob.removesuffix("*") + wildcards
            if "%" in form:
                group = f"_date{token.start()}"
                date_forms.setdefault(name, []).append((group, form))
                pattern += f"(?P<{group}>{_date_pattern(token[0], form)})"
            elif name in named:
                pattern += f"(?P={name})"
            else:
                pattern += f"(?P<{name}>{_label_pattern(token[0], form)})"
                named.add(name)
        if glob.count("*") > _MOST_WILDCARDS:
            raise NgdiagError(f"{text!r} has over {_MOST_WILDCARDS} placeholders and wildcards.")
        return cls(glob, re.compile(pattern, re.DOTALL), date_forms)

    def match(self, paths: Iterable[str]) -> dict[str, Labels]:
        """The paths that fit, with their labels: dates where a form was given, else text."""
        matched = {}
        for path in paths:
            if found := self.pattern.fullmatch(path):
                labels: Labels = {}
                for group, text in found.groupdict().items():
                    owners = [n for n, forms in self.date_forms.items() if group in dict(forms)]
                    name = owners[0] if owners else group
                    labels[name] = self._date(path, name, found) if owners else text
                matched[path] = labels
        return matched

    def _date(self, path: str, name: str, found: re.Match[str]) -> np.datetime64:
        """One date from all the places that give a part of it, as {init:%Y%m%d}/{init:%H} do."""
        fields: dict[str, str] = {}
        for group, form in self.date_forms[name]:
            digits = re.fullmatch(_date_pattern(name, form), found[group])
            assert digits is not None
            for code, text in zip(re.findall("%.", form), digits.groups(), strict=True):
                if fields.setdefault(code, text) != text:
                    raise NgdiagError(f"{path} gives two different dates for {{{name}}}.")
        try:
            date = datetime.datetime.strptime(" ".join(fields.values()), " ".join(fields))
        except ValueError as error:
            raise NgdiagError(f"{{{name}}} is no date in {path}: {error}.") from None
        return np.datetime64(date, "s")


def _literal(token: str) -> str:
    if token.startswith("[") and len(token) > 2:
        inside = re.sub(r"([\\\[\]^&~|])", r"\\\1", token[1:-1])
        return f"[^{inside[1:]}]" if inside.startswith("!") else f"[{inside}]"
    return _WILDCARDS.get(token, re.escape(token))


def _label_pattern(placeholder: str, form: str) -> str:
    if not form:
        return "[^/]+?"
    if not re.fullmatch(r"(0?[1-9][0-9]?)?d?", form):
        raise NgdiagError(
            f"Cannot use {placeholder} in a path. After the colon, give d for a number, 03d for "
            "one of three digits, or a date's form such as %Y%m%d%H."
        )
    width = form.strip("d").lstrip("0")
    return f"[0-9]{{{width}}}[0-9]*?" if width else "[0-9]+"


def _date_pattern(placeholder: str, form: str) -> str:
    words = re.split("%(.?)", form)
    if not set(words[1::2]) <= set(_DATE_DIGITS):
        codes = ", ".join(f"%{code}" for code in _DATE_DIGITS)
        raise NgdiagError(f"Cannot use {placeholder} in a path. A date is made of {codes}.")
    return "".join(
        f"([0-9]{{{_DATE_DIGITS[word]}}})" if index % 2 else re.escape(word)
        for index, word in enumerate(words)
    )


def typed(inputs: Mapping[str, Labels]) -> dict[str, Labels]:
    """Turn each placeholder's labels into dates, durations or numbers, if all of them are."""
    inputs = {path: _with_one_member(labels) for path, labels in inputs.items()}
    result: dict[str, Labels] = {path: {} for path in inputs}
    for name in dict.fromkeys(name for labels in inputs.values() for name in labels):
        texts = {path: labels[name] for path, labels in inputs.items() if name in labels}
        values = _typed(name, list(dict.fromkeys(texts.values())))
        for path, text in texts.items():
            result[path][name] = values[text]
    return result


def _with_one_member(labels: Labels) -> Labels:
    """{member_1}, {member_2} and so on together name a member."""
    words = [name for name in labels if re.fullmatch("member_[0-9]", name)]
    others = {name: label for name, label in labels.items() if name not in words}
    return others | {"member": "_".join(str(labels[name]) for name in words)} if words else labels


def _typed(name: str, texts: list[Any]) -> dict[Any, Any]:
    def all_are(pattern: str) -> bool:
        return all(re.fullmatch(pattern, str(text), re.IGNORECASE) for text in texts)

    values = texts
    if all(isinstance(text, np.datetime64) for text in texts):
        values = list(times.as_nanoseconds(np.array(texts)))
    elif describes(TIME, name, {}) and (stamps := times.parse_all(texts)) is not None:
        values = list(stamps)
    elif describes(LEAD_TIME, name, {}) and all_are(rf"[0-9]{{1,5}}({'|'.join(SECONDS)})"):
        counts = [re.split("(?<=[0-9])(?![0-9])", text.lower()) for text in texts]
        values = [np.timedelta64(int(n) * SECONDS[unit] * 10**9, "ns") for n, unit in counts]
    elif all_are("-?[0-9]{1,18}"):
        values = [int(text) for text in texts]
    elif all_are(r"-?[0-9]{1,9}(\.[0-9]{1,6})?"):
        values = [float(text) for text in texts]
    return dict(zip(texts, values if len(set(values)) == len(texts) else texts, strict=True))


def member_placeholder(labels: Mapping[str, Labels], member_dim: str | None) -> str | None:
    """The placeholder that names the members, if there is one."""
    names = list(dict.fromkeys(name for found in labels.values() for name in found))
    if member_dim in names:
        return member_dim
    for role in (MEMBER, LAST_RESORT_MEMBER):
        found = [name for name in names if describes(role, name, {})]
        if len(found) > 1:
            raise NgdiagError(
                f"Both {{{found[0]}}} and {{{found[1]}}} could name the members. Say which with "
                "member_dim= (--member-dim)."
            )
        if found:
            return found[0]
    return None


def check_label(name: str, rows: Sequence[tuple[str, Any, Any]]) -> None:
    """Raise unless the labels in the paths agree with those in the files.

    Each row holds a path, its label for the placeholder `name`, and the label inside the file.
    """
    firsts: dict[tuple[int, Any], tuple[str, Any, Any]] = {}
    for row in rows:
        for side in (1, 2):
            if (first := firsts.setdefault((side, row[side]), row))[1:] != row[1:]:
                raise _contradiction(name, first, row)
    distinct = [row for (side, _), row in firsts.items() if side == 1]
    fits = [[_may_mean(named, held, unit) for _, named, held in distinct] for unit in _UNITS]
    best = max(fits, key=sum)
    if not all(best) and (describes(MEMBER, name, {}) or not _counts(distinct)):
        raise _contradiction(name, distinct[best.index(False)])


# What a number in a path may count in: hours, days, minutes, seconds; or hectopascals.
_UNITS = (("h", 1), ("d", 100), ("min", 0.01), ("s", 1))


def _may_mean(named: Any, held: Any, unit: tuple[str, float]) -> bool:
    """False only if the two can be compared, and differ."""
    if isinstance(named, str) and len(numbers := re.findall("[0-9]+", named)) == 1:
        named = int(numbers[0])
    if isinstance(held, np.timedelta64) and isinstance(named, int | float):
        return bool(held / np.timedelta64(SECONDS[unit[0]], "s") == named)
    if isinstance(named, np.datetime64 | np.timedelta64):
        if not isinstance(held, type(named)):
            return True
        is_day = isinstance(named, np.datetime64) and named == named.astype("M8[D]")
        return bool(named == (held.astype("M8[D]") if is_day else held))
    if isinstance(named, int | float) and np.asarray(held).dtype.kind in "iuf":
        return bool(np.isclose(named * unit[1], held, rtol=1e-6, atol=0))
    return True


def _counts(rows: Sequence[tuple[str, Any, Any]]) -> bool:
    """Whether the paths merely count the labels in the files, in their order or its reverse."""
    if len(rows) < 2 or not all(isinstance(named, int) for _, named, _ in rows):
        return False
    named = [row[1] for row in sorted(rows, key=lambda row: row[2])]
    return any(list(range(first, first + len(rows))) in (named, named[::-1]) for first in (0, 1))


def _contradiction(name: str, *rows: tuple[str, Any, Any]) -> NgdiagError:
    facts = (
        f"{path} is named for {name} {times.label_text(named)} and holds {times.label_text(held)}"
        for path, named, held in rows
    )
    return NgdiagError(
        f"The paths contradict the files: {', but '.join(facts)}. Correct the files or, to go by "
        f"their contents, write * in place of {{{name}}}."
    )
