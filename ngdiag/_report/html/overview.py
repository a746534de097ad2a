"""The demo's figure: all variables, then the least Gaussian one by stratum and on a map."""

import xarray as xr
from matplotlib.figure import Figure

from ngdiag._report.html.panels import Panels
from ngdiag._results.findings import Findings


def overview(result: xr.DataTree, findings: Findings) -> Figure:
    panels, worst = Panels(result, findings, alpha=0.05), findings.ranking[0].variable
    figure = Figure(figsize=(12.5, 4.4), layout="constrained")
    parts = (panels.overview(control=False), panels.evolution(worst), panels.maps(worst))
    for ax, part in zip(figure.subplots(1, 3, width_ratios=(1, 1, 1.15)), parts, strict=True):
        next(part)(ax=ax)
    figure.axes[0].set_title("all lead times")
    figure.suptitle(f"Synthetic ensemble of {result.attrs['member_count']} members")
    return figure
