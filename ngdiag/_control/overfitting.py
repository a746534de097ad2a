"""Judge whether a balance owes its fit to chance."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

# A level is overfitted if the fit's own members have under this share of the residual variance of
# members left out, and the difference is a noticeable share of the variable's variance.
_RESIDUAL_RATIO, _NOTICEABLE = 0.8, 0.02
_REMEDY = (
    "The unbalanced variables may then look more Gaussian than they are. Use more members, a "
    "larger domain or fewer levels, or apply the balance of a larger sample with balance=..."
)


def overfitting(shares: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> str | None:
    """What to warn of, given each variable's explained variance and skill."""
    found = []
    for name, pair in shares.items():
        explained, skill = map(np.ravel, pair)
        if (np.isnan(skill) & ~np.isnan(explained)).any():
            return f"With 2 members, nothing can show whether the balance overfits. {_REMEDY}"
        gap = explained - skill
        overfitted = (gap > _NOTICEABLE) & (1 - explained < _RESIDUAL_RATIO * (1 - skill))
        if overfitted.any():
            worst = np.where(overfitted, gap, 0).argmax()
            found.append(
                f"{name} on {overfitted.sum()} of {gap.size} planes (at worst it explains "
                f"{explained[worst]:.2f} of the variance, with a skill of {skill[worst]:.2f} on "
                "members left out)"
            )
    return f"The balance overfits {'; '.join(found)}. {_REMEDY}" if found else None


def stored_overfitting(balance: xr.Dataset) -> str | None:
    """The same for a result of `.ng.balance()`. One without a skill gives None."""
    names = [str(name).removesuffix("_skill") for name in balance if str(name).endswith("_skill")]
    return overfitting(
        {
            name: (balance[f"{name}_explained"].values, balance[f"{name}_skill"].values)
            for name in names
            if f"{name}_explained" in balance
        }
    )
