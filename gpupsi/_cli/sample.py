"""`gpupsi sample`: to a file, a terminal or a pipe."""

import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import gpupsi
from gpupsi._api.arguments import warning_of
from gpupsi._cli import outputs
from gpupsi._cli.commands import keywords, load
from gpupsi._errors import notice
from gpupsi._methods.draws.run import SampleRun
from gpupsi._results import csv_files, storage
from gpupsi._results import layout as layouts
from gpupsi._results.display import finite
from gpupsi._runs.options import Options
from gpupsi._runs.watching import watched


def sample(args: Namespace) -> None:
    if args.output:
        storage.check_suffix(args.output)
    draw, model = outputs.picture_writer(args.plot), load(args)
    options = Options.of(keywords(args))
    with warning_of(model, options=replace(options, progress=False)):  # the samples are printed within it
        run = watched(options, "analysing", lambda: SampleRun(model, args.n, options, args.reward))
        with closing(run):
            _deliver_samples(args, run, draw)


def _deliver_samples(args: Namespace, run: SampleRun, draw: Callable[[Callable[[], Any]], None]) -> None:
    summary = {"seed": run.header["seed"], "start": args.start, "samples": args.n}
    summary |= {key: run.header[key] for key in ("cuts", "notes") if key in run.header}
    if args.output and not args.plot:
        run.write(args.output)
    elif args.output or args.plot or args.json or sys.stdout.isatty():
        if args.output:
            outputs.check_writable(args.output)
        samples = run.whole()
        if args.output:
            samples.save(args.output)
        elif args.json:
            summary |= {"columns": samples._names(), **_listed(samples)}
        else:
            print(samples)
        draw(samples.plot)
    else:  # a pipe gets every sample, as CSV
        run.check_size()
        with run.parts() as parts:
            csv_files.write_table(sys.stdout.buffer, run.layout, parts)
        notice(" ".join([f"{args.n:,} samples, seed {summary['seed']}.", *summary.get("notes", ())]))
    if args.json:
        print(outputs.as_json(summary | {"split": run.needed_splitting, "output": args.output}))
    elif args.output:
        split = f" {run.needed_splitting:,} needed splitting." if run.needed_splitting else ""
        print(
            f"Wrote {args.n:,} samples to {args.output}, seed {summary['seed']}.{split}",
            *summary.get("notes", ()),
            sep="\n",
        )


def _listed(samples: Any) -> dict[str, Any]:
    if isinstance(samples, gpupsi.ChainSamples):
        labels = {} if samples.labels is None else {"labels": samples.labels}
        return finite({name: array[:, 0].tolist() for name, array in samples._arrays.items()}) | labels
    phases = {
        name: [None if phase == layouts.IDLE else phase for phase in row.tolist()]
        for name, row in samples.phases.items()
    }
    classes = {"classes": samples._arrays["classes"].tolist()} if "classes" in samples._arrays else {}
    bounds = (
        {"upper": samples.upper.tolist(), "finished": samples.finished.tolist()}
        if "upper" in samples._arrays
        else {}
    )
    return {
        "queues": samples.queues,
        "counts": samples.counts.tolist(),
        "phases": phases,
        **bounds,
        **classes,
    }
