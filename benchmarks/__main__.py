"""Run the benchmarks beside their peers and print the figures of docs/performance.md."""

import argparse
import importlib
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

TOPICS = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
LONG = "twins"  # about ten minutes, so it runs only when named


def describe_machine() -> str:
    cpu_lines = Path("/proc/cpuinfo").read_text().splitlines()
    cpu = next((line.split(":")[1] for line in cpu_lines if "model name" in line), "")
    vectors = "AVX-512" if any("avx512f" in line for line in cpu_lines) else "no AVX-512"
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = ("numpy", "scipy", "numba", "xarray", "dask", "zarr", "netCDF4")
    return (
        f"{cpu.strip() or platform.machine()} ({vectors}), {os.cpu_count()} cores, "
        f"{memory:.0f} GiB; Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in libraries)
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "topics", nargs="*", help=f"any of {', '.join(TOPICS)}; default: all but {LONG}"
    )
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, meaningless figures")
    options = parser.parse_args()
    if unknown := set(options.topics) - set(TOPICS):
        parser.error(f"unknown topic {', '.join(unknown)}; choose from {', '.join(TOPICS)}")
    print(f"{describe_machine()}.\n\n| Job | Measured |\n|---|---|")
    for topic in options.topics or [name for name in TOPICS if name != LONG]:
        start = time.perf_counter()
        for row in importlib.import_module(f"benchmarks.bench_{topic}").run(options.smoke):
            print(f"| {row.job} | {row.measured} |", flush=True)
        print(f"{topic}: {time.perf_counter() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
