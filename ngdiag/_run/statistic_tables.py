"""The config's tables for statistics with settings, such as [maxent], made from their rows."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import pydantic

from ngdiag._base.toml import Section
from ngdiag._statistics.definition import Row
from ngdiag._statistics.registry import STATISTICS

ByVariable = dict[str, float | str]  # a number, or the name of a field


def _table(row: Row) -> type[Section]:
    keys: dict[str, Any] = {}
    for name, field in row.fields.items():
        rule: Any = {"min_length": 1} if field.required else {"default_factory": dict}
        keys[name] = (ByVariable, pydantic.Field(**rule))
    for name, option in row.options.items():
        if option.table is None:
            checked = Annotated[type(option.default), pydantic.AfterValidator(option.check)]  # type: ignore[valid-type]
            keys[name] = (checked, option.default)
    return pydantic.create_model(row.name, __base__=Section, **keys)


def _required_fields(row: Row) -> list[str]:
    return [name for name, field in row.fields.items() if field.required]


TABLES = {name: table for name, row in STATISTICS.items() if (table := _table(row)).model_fields}
_KEYS: dict[str, Any] = {
    name: (table | None, None) if _required_fields(STATISTICS[name]) else (table, table())
    for name, table in TABLES.items()
}
StatisticTables: Any = pydantic.create_model("StatisticTables", __base__=Section, **_KEYS)


def check_tables(config: Section, rows: Sequence[Row]) -> None:
    """Refuse a table that none of `rows` reads, and the lack of one that a row needs."""
    read = {option.table for row in rows for option in row.options.values()}
    read |= {row.name for row in rows}
    for name in sorted(config.model_fields_set.intersection(TABLES) - read):
        raise ValueError(f"[{name}] has no effect until {name!r} is among the `statistics`.")
    for row in rows:
        if (fields := _required_fields(row)) and getattr(config, row.name) is None:
            raise ValueError(
                f"The statistic {row.name!r} needs [{row.name}] with {fields[0]} = {{t = 0.5}}."
            )


def options_of(config: Section, row: Row) -> dict[str, Any]:
    """A row's options, each from the table that sets it."""
    return {
        name: getattr(getattr(config, option.table or row.name), name, option.default)
        for name, option in row.options.items()
    }


def fields_of(config: Section, rows: Sequence[Row]) -> Iterator[tuple[str, str, ByVariable]]:
    """Each field of `rows`: its key in the config, its name, and its values."""
    for row in rows:
        for name in row.fields:
            yield f"{row.name}.{name}", name, getattr(getattr(config, row.name), name)
