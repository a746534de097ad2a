"""Draw docs/images/layout.png from the order of imports in pyproject.toml."""

import tomllib
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
# The package with which each band starts, its title and its colour.
BANDS = {
    "_cli": ("What a user\ncalls and sees", "#CFE5F5"),
    "_results": ("What the numbers\nmean", "#D3EDDF"),
    "innovations": ("Other jobs", "#EFDCE8"),
    "_io": ("From files\nto numbers", "#FBE5C0"),
    "_base": ("For all", "#E6E6E6"),
}


def parts_of(package):
    folders = sorted(path.parent.name for path in (ROOT / "ngdiag" / package).glob("*/__init__.py"))
    return "   ".join(name.lstrip("_") for name in folders)


def draw(layers):
    figure = Figure(figsize=(10, 0.5 * len(layers)))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(-0.2, 1.08), ylim=(len(layers) + 0.1, -0.1))
    ax.set_axis_off()
    for row, packages in enumerate(layers):
        if packages[0] in BANDS:
            title, colour = BANDS[packages[0]]
            ax.text(-0.19, row + 0.2, title, va="top", color="0.25")
        shares = [10 + len(parts_of(package)) for package in packages]
        left = 0.0
        for package, share in zip(packages, shares, strict=True):
            width, parts = share / sum(shares), parts_of(package)
            ax.barh(row + 0.5, width - 0.008, 0.88, left, color=colour)
            middle = {"x": left + width / 2, "ha": "center", "va": "center"}
            ax.text(y=row + (0.35 if parts else 0.5), s=package, family="monospace", **middle)
            ax.text(y=row + 0.72, s=parts, size=8, color="0.25", **middle)
            left += width
    ax.annotate("", (1.02, len(layers)), (1.02, 0), arrowprops={"arrowstyle": "->"})
    ax.text(1.05, len(layers) / 2, "may import", rotation=-90, ha="center", va="center")
    return figure


if __name__ == "__main__":
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    order = [
        line.split(" | ") for line in settings["tool"]["importlinter"]["contracts"][0]["layers"]
    ]
    layers = [[name for name in names if (ROOT / "ngdiag" / name).is_dir()] for names in order]
    picture = ROOT / "docs/images/layout.png"
    draw(list(filter(None, layers))).savefig(picture, dpi=90, metadata={"Software": None})
