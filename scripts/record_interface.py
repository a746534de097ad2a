"""Record the public interface of a release: `python -m scripts.record_interface`.

The record goes to tests/interface/<version>.json, and is never edited or written again.
"""

import dataclasses
import inspect
import json
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import pydantic
import xarray as xr

import ngdiag
from ngdiag._cli import main
from ngdiag._run.config import RunConfig
from ngdiag._statistics.registry import STATISTICS
from ngdiag.assimilation._twin.settings import TwinSettings

RECORDS = Path(__file__).parents[1] / "tests" / "interface"
MODULES = (ngdiag, ngdiag.plot, ngdiag.innovations, ngdiag.assimilation)

Entry = tuple[str, dict[str, Any]]


def _callable(path: str, function: Any) -> Iterator[Entry]:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield path, {}
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{path} > {parameter.kind.description}", {}
            continue
        facts: dict[str, Any] = {"required": True}
        if parameter.default is not parameter.empty:
            facts = {"default": repr(parameter.default)}
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts["keyword"] = True
        yield f"{path} > {parameter.name}", facts


def _members(prefix: str, kind: type) -> Iterator[Entry]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for name in sorted({*dir(kind), *(field.name for field in fields)} - {*dir(tuple)}):
        member, path = getattr(kind, name, None), f"{prefix}.{name}"
        if not name.startswith("_"):
            yield from _callable(path, member) if inspect.isroutine(member) else [(path, {})]


def _python_names() -> Iterator[Entry]:
    for module in MODULES:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(item) and not issubclass(item, Exception)
            yield from (
                _callable(path, item) if is_class or inspect.isfunction(item) else [(path, {})]
            )
            yield from _members(path, item) if is_class else ()
    yield from _members("ng", type(xr.Dataset().ng))
    yield from ((f"statistic {name}", {}) for name in STATISTICS)


def _commands() -> Iterator[Entry]:
    context = click.Context(main)
    for name in main.list_commands(context):
        yield f"ngdiag {name}", {}
        for parameter in main.get_command(context, name).params:
            about = parameter.to_info_dict()
            facts = {
                key: about[key] for key in ("required", "multiple", "is_flag") if about.get(key)
            }
            facts["nargs"] = about["nargs"]
            if isinstance(about["default"], str | int | float) and not about.get("is_flag"):
                facts["default"] = repr(about["default"])
            if "choices" in about["type"]:
                facts["choices"] = list(about["type"]["choices"])
            yield from ((f"ngdiag {name} > {spelling}", facts) for spelling in parameter.opts)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _parts(argument)


def _keys(path: str, table: type[pydantic.BaseModel]) -> Iterator[Entry]:
    for name, field in table.model_fields.items():
        key, parts = f"{path} > {field.alias or name}", list(_parts(field.annotation))
        default = field.get_default(call_default_factory=True)
        shown = "table" if isinstance(default, pydantic.BaseModel) else repr(default)
        facts: dict[str, Any] = {"required": True} if field.is_required() else {"default": shown}
        literals = [part for part in parts if typing.get_origin(part) is typing.Literal]
        if literals:
            facts["choices"] = [choice for part in literals for choice in typing.get_args(part)]
        yield key, facts
        for part in parts:
            is_class = inspect.isclass(part) and not typing.get_args(part)
            if is_class and issubclass(part, pydantic.BaseModel):
                yield from _keys(key, part)


def _results() -> Iterator[Entry]:
    """The variables that results hold, and the values of their CF flags."""
    ensemble = ngdiag.demo_ensemble(members=20, levels=2, lead_times=1, ny=8, nx=8)
    t = ensemble["t"]
    results = {
        "diagnose": t.ng.diagnose("status"),
        "maxent": t.ng.maxent(),
        "best_fit": t.ng.best_fit(upper_bound=400.0),
        "impact": t.ng.impact(obs_error=1.0),
        "cloud_mask": ensemble["cloud_water"].ng.cloud_mask().to_dataset(name="mask"),
        "attribute": ngdiag.innovations.attribute(0.2, 0.5, 0.5),
    }
    for call, result in results.items():
        for name, field in result.items():
            meanings = field.attrs.get("flag_meanings", "").split()
            values = map(int, field.attrs.get("flag_values", ()))
            flags = {
                f"flag {meaning}": value for meaning, value in zip(meanings, values, strict=True)
            }
            yield f"result of {call} > {name}", flags


def interface() -> dict[str, dict[str, Any]]:
    """Each public name, and what is promised of it. `a > b` is an argument, flag or key of `a`."""
    configs = [("run config", {}), *_keys("run config", RunConfig)]
    configs += [("twin config", {}), *_keys("twin config", TwinSettings)]
    return dict([*_python_names(), *_commands(), *configs, *_results()])


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in interface().items()]
    with (RECORDS / f"{ngdiag.__version__}.json").open("x") as record:
        record.write("{\n" + ",\n".join(lines) + "\n}\n")
