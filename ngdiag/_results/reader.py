"""The one reader of stored results, and the groups in which a run must put each part."""

import json
from collections import defaultdict
from functools import cached_property
from typing import Any

import xarray as xr

from ngdiag._conventions.dimensions import horizontal_dims
from ngdiag._profiles.profiles import profile
from ngdiag._results.fields import statistic_of, whole_domain
from ngdiag._statistics.registry import STATISTICS

MAIN = ""  # stands for the run's own ensemble, where a compared one has its name
UNBALANCED = "unbalanced"  # the name of the difference between unbalanced and total variables
PROFILES, BALANCE, TEST = "profiles", "balance", "test"  # within another group
FIELD_TEST, EXAMPLES = "field_test", "examples"
MEMBER_CHECKS = "ngdiag_member_checks"  # an attribute of an ensemble's group
_ENSEMBLES, _DIFFERENCES = "ensembles", "differences"

Fields = dict[str, xr.DataArray]


def ensemble_group(name: str, part: str = "") -> str:
    return "/".join(filter(None, (name and _ENSEMBLES, name, part)))


def difference_group(name: str, part: str = "") -> str:
    return "/".join(filter(None, (_DIFFERENCES, name, part)))


def _children(group: xr.DataTree, name: str) -> dict[str, xr.DataTree]:
    return dict(group.children[name].children) if name in group.children else {}


def _by_variable(group: xr.DataTree | None, *, load: bool = False) -> dict[str, Fields]:
    """A group's fields, by the variable that they describe and then by statistic."""
    found: dict[str, Fields] = defaultdict(dict)
    fields = xr.Dataset() if group is None else group.to_dataset()
    for name, field in (fields.compute() if load else fields).items():
        if statistic_of(field) and "mask" not in field.attrs:
            found[str(field.attrs.get("source_variable", name))][statistic_of(field)] = field
    return dict(found)


def of_statistic(fields: dict[str, Fields], statistic: str) -> Fields:
    """By variable."""
    return {variable: own[statistic] for variable, own in fields.items() if statistic in own}


class StoredEnsemble:
    """What a result holds of one ensemble. `fields` are by variable, and then by statistic."""

    def __init__(self, group: xr.DataTree) -> None:
        self.tree, attrs = group, group.attrs
        self.name = str(attrs.get("ensemble_name", "reference"))
        self.member_count = int(attrs.get("member_count", 0))
        # The rows of `.ng.check_members`, or None if the members were not checked.
        self.faults: list[dict[str, Any]] | None = json.loads(attrs.get(MEMBER_CHECKS, "null"))
        self.fields = _by_variable(group)
        self.stored_profiles = _by_variable(group.children.get(PROFILES))
        self.balance = group.children.get(BALANCE, xr.DataTree()).to_dataset()
        self._profiles: dict[str, Fields] = {}

    def profiles(self, statistic: str) -> Fields:
        """By variable and in memory: the stored ones, or else made from the fields.

        Only a stored profile of p-values is sure to have the shares `rejected` and `significant`.
        """
        if statistic not in self._profiles:
            stored = of_statistic(self.stored_profiles, statistic)
            self._profiles[statistic] = {
                variable: (stored[variable] if variable in stored else _profile(field)).compute()
                for variable, field in of_statistic(self.fields, statistic).items()
            }
        return self._profiles[statistic]


def _profile(field: xr.DataArray) -> xr.DataArray:
    if horizontal_dims(field):
        return profile(field, None, None, None, None)
    summaries = xr.concat([field, field.notnull()], "summary", combine_attrs="override")
    return summaries.assign_coords(summary=["mean", "count"])


class Result(StoredEnsemble):
    """A whole result, of any release. What it lacks is empty, or None."""

    def __init__(self, tree: xr.DataTree) -> None:
        super().__init__(tree)
        self.version = str(tree.attrs.get("ngdiag_version", ""))
        self.is_synthetic = bool(tree.attrs.get("synthetic"))
        self.config = json.loads(tree.attrs.get("ngdiag_config", "{}"))
        self.inputs = [entry["path"] for entry in json.loads(tree.attrs.get("ngdiag_inputs", "[]"))]
        self.alpha = float((self.config.get("significance") or {}).get("alpha", 0.05))
        self.masks = {f.attrs["mask"]: f for f in tree.dataset.values() if "mask" in f.attrs}
        self.compared = {n: StoredEnsemble(g) for n, g in _children(tree, _ENSEMBLES).items()}
        self._differences = _children(tree, _DIFFERENCES)
        self.differences = {name: _by_variable(group) for name, group in self._differences.items()}
        # The statistic that ranks the variables
        held = {statistic for own in self.fields.values() for statistic in own}
        measures = [each.measure for each in STATISTICS.values() if each.measure]
        usable = [measure for measure in measures if measure.statistic in held]
        self.measure = min(usable, key=lambda measure: measure.preference, default=None)

    @property
    def measured(self) -> Fields:
        """The profiles of the measure."""
        return self.profiles(self.measure.statistic) if self.measure else {}

    @cached_property
    def field_test(self) -> dict[str, xr.Dataset] | None:
        """By variable and in memory, as `.ng.field_test` names a DataArray's."""
        if FIELD_TEST not in self.tree.children:
            return None
        tests = _by_variable(self.tree.children[FIELD_TEST], load=True)
        return {variable: xr.Dataset(own) for variable, own in tests.items()}

    @cached_property
    def examples(self) -> dict[str, Fields]:
        return _by_variable(self.tree.children.get(EXAMPLES), load=True)

    def difference_test(self, name: str) -> dict[str, Fields]:
        return _by_variable(self._differences[name].children.get(TEST), load=True)

    def rejected_share(self, variable: str) -> float | None:
        """Of the tested points. A stored profile saves reading the p-values again."""
        if "p_value" in self.stored_profiles.get(variable, ()):
            summaries = whole_domain(self.stored_profiles[variable]["p_value"]).compute()
            share, tested = (summaries.sel(summary=name) for name in ("rejected", "count"))
        elif (p_values := self.fields[variable].get("p_value")) is not None:
            share, tested = p_values <= self.alpha, p_values.notnull()
        else:
            return None
        return float((share * tested).sum() / tested.sum().clip(min=1))
