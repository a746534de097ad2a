"""Compiled scanners for the observation records of a DART file, given as an array of bytes.

A record is: its copies and QC values, three links, a location, a type, any number of lines
that belong to the type, the time and the error variance.
"""

import numpy as np

from ngdiag._kernels.jit import kernel

# What the text scanner stores after the chosen copies.
FIELDS = (
    *("longitude", "latitude", "vertical", "which", "kind", "seconds", "days", "variance"),
    "radiance",
)
# A radiance's platform, satellite, sensor and channel share one field, as digits in these bases.
RADIANCE_BASES = (1000, 1000, 1000, 100_000)

_POWERS_OF_TEN = 10.0 ** np.arange(309)
_OBS, _OBDEF, _KIND, _LOC3D = (
    np.array(list(w), np.uint8) for w in (b"obs", b"obdef", b"kind", b"loc3d")
)
_VISIR, _MW = (np.array(list(word), np.uint8) for word in (b"visir", b"mw"))
_NAN, _INFINITY = (np.array(list(word), np.uint8) for word in (b"nan", b"infinity"))
_NEWLINE, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _D, _E = b"\n +-.0de"
_LOWER_CASE = 32
_LINKS_BYTES, _TIME_BYTES = 12, 8
_MOST_DAYS = 4_000_000  # as the top word of a real, this is below 1e-38


@kernel
def _token(text: np.ndarray, position: int) -> tuple[int, int]:
    while position < text.size and text[position] <= _SPACE:
        position += 1
    end = position
    while end < text.size and text[end] > _SPACE:
        end += 1
    return position, end


@kernel
def _is(text: np.ndarray, start: int, end: int, word: np.ndarray) -> bool:
    if end - start != word.size:
        return False
    matched = 0
    while matched < word.size and text[start + matched] | _LOWER_CASE == word[matched]:
        matched += 1
    return matched == word.size


@kernel
def _number(text: np.ndarray, start: int, end: int) -> float:
    """A Fortran real, to within rounding; infinity if the token is none."""
    if start >= end:
        return np.inf
    sign = -1.0 if text[start] == _MINUS else 1.0
    if text[start] == _MINUS or text[start] == _PLUS:
        start += 1
    mantissa, exponent, digits, fraction, at = 0, 0, 0, 0, start
    while at < end:
        digit: int = text[at] - _ZERO
        if 0 <= digit <= 9:
            digits += 1
            if mantissa < 10**17:
                mantissa, exponent = mantissa * 10 + digit, exponent - fraction
            else:
                exponent += 1 - fraction
        elif text[at] == _POINT and not fraction:
            fraction = 1
        else:
            break
        at += 1
    if digits == 0:
        return np.nan if _is(text, start, end, _NAN) or _is(text, start, end, _INFINITY) else np.inf
    if at < end:  # Fortran drops the letter before a three-digit exponent
        if text[at] | _LOWER_CASE == _E or text[at] | _LOWER_CASE == _D:
            at += 1
        direction, power = -1 if at < end and text[at] == _MINUS else 1, 0
        if at < end and (text[at] == _MINUS or text[at] == _PLUS):
            at += 1
        if at == end:
            return np.inf
        for index in range(at, end):
            if not _ZERO <= text[index] <= _ZERO + 9:
                return np.inf
            power = min(power * 10 + text[index] - _ZERO, 999)
        exponent += direction * power
    while mantissa > 2**53 and mantissa % 10 == 0:  # keeps 6.25 and the sentinel exact
        mantissa, exponent = mantissa // 10, exponent + 1
    scale = _POWERS_OF_TEN[min(abs(exponent), 308)]
    return sign * (mantissa / scale if exponent < 0 else mantissa * scale)


@kernel
def _radiance(text: np.ndarray, end: int) -> float:
    """The numbers that follow the angles in RTTOV's lines, if those come next; else NaN."""
    start, end = _token(text, end)
    angles = 4 if _is(text, start, end, _VISIR) else 2 if _is(text, start, end, _MW) else 0
    if angles == 0:
        return np.nan
    for _ in range(angles):
        start, end = _token(text, end)
        if _number(text, start, end) == np.inf:
            return np.inf
    packed = 0.0
    for base in RADIANCE_BASES:
        start, end = _token(text, end)
        number = _number(text, start, end)
        if not 0 <= number < base or number % 1 != 0:
            return np.inf
        packed = packed * base + number
    return packed


@kernel
def _scan_definition(text: np.ndarray, end: int, fields: np.ndarray) -> int:
    """Fill `FIELDS` from what follows `obdef`. Returns where the next record starts, or -1."""
    start, end = _token(text, end)
    on_sphere, count = _is(text, start, end, _LOC3D), 0
    fields[:4] = np.nan
    while start < end and not _is(text, start, end, _KIND):
        start, end = _token(text, end)
        if on_sphere and count < 4:
            fields[count] = _number(text, start, end)
        count += 1
    start, end = _token(text, end)
    fields[4] = _number(text, start, end)
    seconds = days = variance = (0, 0)
    after_kind, count = end, 0
    while True:
        start, end = _token(text, end)
        cut_short = end == text.size and _is(text, start, end, _OBS[: end - start])
        if cut_short or _is(text, start, end, _OBS):
            break
        seconds, days, variance = days, variance, (start, end)
        count += 1
    fields[8] = _radiance(text, after_kind) if count > 3 else np.nan
    for index, (first, last) in enumerate((seconds, days, variance)):
        fields[5 + index] = _number(text, first, last)
    on_own_line = False
    for index in range(days[1], variance[0]):
        on_own_line |= text[index] < _SPACE
    return start if on_own_line and fields[5] % 1 == 0 and fields[6] % 1 == 0 else -1


@kernel
def scan_text(text: np.ndarray, slots: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Fill the rows of `out`: value i of a record goes to column `slots[i]` unless that is -1.

    Returns the number of sound records and the position after the last of them.
    """
    position = 0
    for row in range(out.shape[0]):
        start, end = _token(text, position)
        if not _is(text, start, end, _OBS):
            return row, position
        start, end = _token(text, end)
        for index in range(slots.size + 4):
            start, end = _token(text, end)
            if index < slots.size and slots[index] >= 0:
                out[row, slots[index]] = _number(text, start, end)
        if not _is(text, start, end, _OBDEF):
            return row, position
        end = _scan_definition(text, end, out[row, -len(FIELDS) :])
        for column in range(out.shape[1]):
            if out[row, column] == np.inf:
                end = -1
        if end < 0:
            return row, position
        position = end
    return out.shape[0], position


@kernel
def _integer(data: np.ndarray, position: int, big_endian: bool) -> int:
    """An unsigned four-byte integer; -1 beyond the end."""
    if position + 4 > data.size:
        return -1
    value = 0
    for index in range(4):
        value = value * 256 + data[position + (index if big_endian else 3 - index)]
    return value


@kernel
def _starts_record(data: np.ndarray, at: int, values: int, real: int, big_endian: bool) -> bool:
    """Whether the values and links of a record follow, as far as the file goes."""
    for index in range(values + 1):
        length = _integer(data, at + index * (real + 8), big_endian)
        if length >= 0 and length != (real if index < values else _LINKS_BYTES):
            return False
    return True


@kernel
def _ends_record(data: np.ndarray, at: int, real: int, big_endian: bool, doubtful: bool) -> bool:
    """Whether a time and a variance follow. If `doubtful`, the variance must be above zero."""
    top_word = at + 20 + (0 if big_endian else real - 4)
    return (
        _integer(data, at, big_endian) == _TIME_BYTES
        and _integer(data, at + 4, big_endian) <= 86400
        and _integer(data, at + 8, big_endian) < _MOST_DAYS
        and _integer(data, at + 16, big_endian) == real
        and not (doubtful and _integer(data, top_word, big_endian) < _MOST_DAYS)
    )


@kernel
def scan_binary(
    data: np.ndarray, values: int, real: int, big_endian: bool, out: np.ndarray
) -> tuple[int, int]:
    """Fill each row of `out` with the offsets of a record's values, location, type and time.

    `real` is the size of a real in bytes. Returns as `scan_text` does.
    """
    position = 0
    for row in range(out.shape[0]):
        location = position + values * (real + 8) + _LINKS_BYTES + 8
        kind = location + _integer(data, location, big_endian) + 8
        sound = _starts_record(data, position, values, real, big_endian)
        if not sound or _integer(data, kind, big_endian) != 4:
            return row, position
        time = kind + 12
        while True:  # nothing says how many lines a type adds, so look for what comes after them
            length = _integer(data, time, big_endian)
            end = time + length + 8 + real + 8
            if length < 0 or end > data.size:
                return row, position
            if _ends_record(data, time, real, big_endian, time > kind + 12) and _starts_record(
                data, end, values, real, big_endian
            ):
                break
            time += length + 8
        for column, offset in enumerate((position, location, kind, time)):
            out[row, column] = offset + 4
        position = end
    return out.shape[0], position
