"""The `[masks]` of a run, and the strata that they give its profiles."""

from collections import Counter
from collections.abc import Mapping

import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name, warn
from ngdiag._conventions.alignment import snap_to_grid
from ngdiag._conventions.labels import as_mask
from ngdiag._io.files.paths import naming_file
from ngdiag._profiles.strata import named_masks
from ngdiag._run.config import Mask
from ngdiag._run.pointwise import Derived
from ngdiag._run.selection import select
from ngdiag._run.sources import Ensemble
from ngdiag._statistics.registry import ensemble_mean


def stored_name(name: str) -> str:
    """The variable of the result that holds a computed mask."""
    return f"{name}_mask"


def computed_mask(name: str, mask: Mask, ensemble: Ensemble) -> Derived:
    """A mask of any kind but "labels", which is computed with the statistics and stored."""
    field = _field(name, mask, ensemble)
    result = (_cloud if mask.kind == "cloud" else _above)(name, mask, field, ensemble)
    is_vote = mask.kind != "mean_above" and ensemble.dim in field.dims
    if is_vote and mask.variable in ensemble.variables and not mask.file:
        warn(
            f"masks.{name}: the members of {mask.variable!r} vote on their own strata, which skews "
            f"them there even if they are Gaussian. Leave {mask.variable!r} out of the variables, "
            'or mask by its ensemble mean with kind = "mean_above".'
        )
    data = ensemble.on_levels(result.assign_attrs(mask=name).to_dataset(name=stored_name(name)))
    return Derived(
        data, frozenset(() if mask.file else filter(None, (mask.variable, mask.pressure)))
    )


def labelled_field(name: str, mask: Mask, ensemble: Ensemble) -> xr.DataArray:
    """The field of a mask of kind "labels", in memory, since its values name the strata."""
    return ensemble.fixed_field(_field(name, mask, ensemble))


def strata_of(fields: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """The strata of several masks. A label that two of them share gets its mask's name."""
    each = {name: named_masks(field) for name, field in fields.items()}
    uses = Counter(label for strata in each.values() for label in strata)
    return {
        label if uses[label] == 1 and not label.isdigit() else f"{name} {label}": stratum
        for name, strata in each.items()
        for label, stratum in strata.items()
    }


def _field(name: str, mask: Mask, ensemble: Ensemble) -> xr.DataArray:
    if mask.file is None:
        return ensemble.variable(mask.variable, f"masks.{name}")
    with naming_file(mask.file), xr.open_dataset(mask.file) as source:
        if mask.variable not in source.variables:
            error = unknown_name("variable", mask.variable, source.data_vars)
            raise NgdiagError(f"masks.{name}, {mask.file}: {error}")
        field = source[mask.variable].load()
    # Fixed fields are often stored with a single time of their own.
    single = [dim for dim, size in field.sizes.items() if size == 1]
    field = field.squeeze(single, drop=True).reset_coords(drop=True)
    field = select(field, {k: v for k, v in ensemble.selections.items() if k in field.dims})
    return snap_to_grid(field, ensemble.columns, f"The mask in {mask.file}")


def _cloud(name: str, mask: Mask, water: xr.DataArray, ensemble: Ensemble) -> xr.DataArray:
    if ensemble.dim not in water.dims:
        raise NgdiagError(
            f"masks.{name}: {mask.variable!r} has no members, so it is not cloud water. "
            'For a fixed field, set kind = "labels" or kind = "above".'
        )
    options = mask.model_dump(include={"threshold", "share", "units", "method"}, exclude_none=True)
    if mask.pressure is not None:
        options["pressure"] = ensemble.variable(mask.pressure, f"masks.{name}.pressure")
    return water.ng.cloud_mask(ensemble.dim, **options)


def _above(name: str, mask: Mask, field: xr.DataArray, ensemble: Ensemble) -> xr.DataArray:
    values, dim = field.variable.to_base_variable(), ensemble.dim
    assert mask.threshold is not None
    subject = mask.variable
    if mask.kind == "mean_above" and dim in field.dims:
        values, subject = ensemble_mean(values, dim), f"the ensemble mean of {subject}"
    above = values > mask.threshold
    comment = f"Where {subject} exceeds {mask.threshold:g}"
    if dim in values.dims:
        above = above.sum(dim) / values.notnull().sum(dim).clip(min=1) > mask.share
        comment += f" in more than {mask.share:g} of the members"
    return as_mask(above, field, name, f"not_{name} {name}", comment=f"{comment}.")
