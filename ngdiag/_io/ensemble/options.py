"""What a user may state about a layout, in place of leaving it to be inferred."""

from collections.abc import Iterable
from typing import NamedTuple

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.dimensions import HORIZONTAL, LEAD_TIME, LEVEL, MEMBER, Role
from ngdiag._io.files.paths import Paths

Names = str | Iterable[str] | None
_ROLES = {
    "member_dim": MEMBER,
    "level_dim": LEVEL,
    "lead_time_dim": LEAD_TIME,
    "horizontal_dims": HORIZONTAL,
}


class ReadingOptions(NamedTuple):
    """The options of `open_ensemble` that are also flags and config keys."""

    member_dim: str | None = None
    level_dim: Names = None
    lead_time_dim: str | None = None
    horizontal_dims: Names = None
    grid_file: Paths | None = None
    group: str | None = None

    def roles(self) -> dict[str, tuple[Role, str]]:
        """For each dimension that was named, its role and the option that named it."""
        roles: dict[str, tuple[Role, str]] = {}
        for option, role in _ROLES.items():
            for dim in names_in(getattr(self, option), option):
                if roles.setdefault(dim, (role, option))[1] != option:
                    raise NgdiagError(
                        f"Both {roles[dim][1]} and {option} name {dim!r}. A dimension has one role."
                    )
        return roles


def names_in(value: Names, option: str) -> list[str]:
    """An option's one name or several, each once."""
    if value is None:
        return []
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise NgdiagError(f"{option} must be a name or a list of names, not {value!r}.")
    return list(dict.fromkeys(names))
