"""Refuse settings that are each within their limit, but together would not fit or not end."""

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._models.runge_kutta import Model
from ngdiag.assimilation._twin.settings import TwinSettings

_MAX_KEPT, _MAX_STEPS, _MAX_ADVANCED = 10**9, 10**9, 10**13


def require_feasible(settings: TwinSettings, model: Model, observations: int) -> None:
    sizes = [m.members for m in settings.experiments if m.has_members]
    truths = settings.seeds * len(settings.model.waves())
    runs = truths * len(settings.experiments)
    ensembles = min(settings.snapshots, settings.cycles) * (1 + settings.keep_analysis)
    kept = settings.cycles * (3 * model.size + 6 * observations)
    kept = runs * (kept + ensembles * max(sizes, default=0) * model.size)
    steps = settings.cycles * model.steps
    advanced = steps * model.size * (runs + truths * sum(sizes))
    for amount, limit, what, keys in (
        (kept, _MAX_KEPT, "keep {} values", "cycles, seeds, snapshots or members"),
        (steps * runs, _MAX_STEPS, "take {} model steps", "cycles, seeds or model.steps"),
        (advanced, _MAX_ADVANCED, "step {} values", "cycles, seeds, members or model.steps"),
    ):
        if amount > limit:
            raise NgdiagError(
                f"This twin would {what.format(f'{amount:,}')}, and the limit is {limit:,}. "
                f"Lower {keys}, or split it into several."
            )
