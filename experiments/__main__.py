"""Runs every experiment, or those that are named."""

import argparse
import importlib
import time
from pathlib import Path

import matplotlib

from experiments.report import Report

EXPERIMENTS = (
    "defaults",
    "coverage",
    "race",
    "loops",
    "features",
    "phases",
    "startup",
    "growth",
    "scale",
    "cluster",
    "closed",
    "pairs",
    "stiff",
    "customers",
    "peers",
    "imports",
    "prism_suite",
    "through_time",
    "solver",
    "averaging",
    "rare_events",
    "machine_code",
    "host",
    "pictures",
    "papers.vincent_2005",
    "papers.busic_2010",
    "papers.gaujal_2010",
    "papers.vie_2010",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"'papers', or any of: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("output"), metavar="FOLDER")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny sizes, which only show that it all runs")
    mode.add_argument("--publish", action="store_true", help="also replace the tables and plots in docs/")
    args = parser.parse_args()
    for name in set(args.names) - {"papers", *EXPERIMENTS}:
        parser.error(f"there is no experiment {name!r}. See --help.")
    matplotlib.use("Agg")
    args.output.mkdir(parents=True, exist_ok=True)
    report = Report(args.output, args.quick, args.publish)
    for name in EXPERIMENTS:
        if not args.names or {name, name.partition(".")[0]} & set(args.names):
            started = time.perf_counter()
            importlib.import_module(f"experiments.{name}").run(report)
            print(f"({name} took {time.perf_counter() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
