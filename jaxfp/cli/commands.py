"""What `jaxfp fit`, `jaxfp discover` and `jaxfp demo` do."""

import argparse
import json
import math
import re
import sys
import warnings
from importlib import resources
from pathlib import Path

import numpy as np

import jaxfp
from jaxfp import models
from jaxfp.cli import laws
from jaxfp.cli.advice import in_flags
from jaxfp.cli.cache import use_cache
from jaxfp.cli.source import as_flags, input_columns, read_table
from jaxfp.data.table import Table
from jaxfp.discover.text import options as model_flags
from jaxfp.errors import ConvergenceWarning, InputError
from jaxfp.model.model import Model
from jaxfp.model.named import NAMED
from jaxfp.numerics.settings import float64
from jaxfp.report.figures import DPI
from jaxfp.report.markov import one_verdict
from jaxfp.report.saving import plain
from jaxfp.report.summary import wrap
from jaxfp.result import Fit

_PAPER = {"gamma": 0.75, "D": 1.25}
_KEYS = (
    *("converged", "message", "params", "stderr", "names", "covariance", "start", "naive"),
    *("log_likelihood", "n_transitions", "n_parameters", "aic", "bic", "kl", "solver_error"),
)


def fit(args: argparse.Namespace) -> int:
    use_cache()
    model, table = _model(args), read_table(args)
    _check_columns(model, table)
    names = "dt", "method", "initial", "solver", "max_steps"
    options = {name: getattr(args, name) for name in names}
    options["t0"] = args.t0 if model.x0 else args.t0 or 0.0
    # The report says whether it converged.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = jaxfp.fit(model, table, time_unit=args.time_unit, **options)
    if args.json:
        _print_json(_attributes(result, args), table, args)
    else:
        _say(result, args)
    if args.save:
        result.save(args.save)
    if result.converged and not (args.json or args.no_checks):
        _print_verdicts(result, args)
    if args.forecast and result.converged:
        print(f"\n{result.forecast(n=args.forecast)}")
    if args.plot and np.isfinite(result.log_likelihood):
        _plot(result, args.plot)
    return 0 if result.converged else 3


def discover(args: argparse.Namespace) -> int:
    use_cache()
    options = {name: getattr(args, name) for name in ("dt", "time_unit", "budget", "domain")}
    options["t0"] = args.t0 or 0.0
    if args.periodic:
        options |= {"domain": args.domain or (-math.pi, math.pi), "boundary": "periodic"}
    table = read_table(args)
    found = jaxfp.discover(table, terms=args.term, diffusion_terms=args.diffusion_term, **options)
    flags = as_flags(args, found.model.given_inputs), model_flags(found.model, inputs=False)
    command = f"jaxfp fit {' '.join(flags)}"
    if args.json:
        keys = "terms", "period", "passed", "stopped", "code"
        report = {key: getattr(found, key) for key in keys} | {
            "features": sorted(found.features),
            "alternatives": [sorted(features) for features in found.alternatives],
            "command": command,
            "best": _attributes(found.best, args),
            "tried": [
                {"model": t.label, "score": t.score, "failure": t.failure} for t in found.tried
            ],
        }
        _print_json(report, table, args)
    else:
        _say(found._text(command, flags=True), args)
    if args.save:
        found.best.save(args.save)
    if args.plot:
        _plot(found.best, args.plot)
    return 130 if found.stopped == "interrupted" else 0


def demo(args: argparse.Namespace) -> int:
    use_cache()
    model = models.paper()
    print("1. Kleinhans and Friedrich's example: gamma = 0.75, D = 1.25, at lag 0.5.\n")
    with float64():
        x = np.asarray(jaxfp.simulate(model, _PAPER, 0, 1.0, 0.5, 10_000))
    first = jaxfp.fit(model, x, dt=0.5)
    print(first)
    _print_verdicts(first, args)
    print(
        "\n2. The US 3-month Treasury bill rate, by quarter, 1959 to 2009. Public domain, from\n"
        "   FRED (Federal Reserve Bank of St. Louis) by way of statsmodels.\n"
    )
    with resources.as_file(resources.files("jaxfp.data") / "records" / "tbill.csv") as path:
        table = jaxfp.read(path, "rate", time_unit="year")
    second = jaxfp.fit(models.cir(), table.values, dt=0.25, time_unit="year")
    print(second)
    _print_verdicts(second, args)
    if args.plot:
        _plot(first, args.plot)
    return 0 if first.converged and second.converged else 3


def _model(args: argparse.Namespace) -> Model:
    named = NAMED.get(args.model, {})
    dim = np.size(args.drift or named.get("drift", "x"))
    effects = (text.partition("=") for text in args.random or ())
    options = {
        **laws.as_arguments(args, named.get("jumps")),
        "observe": args.observe,
        "averaged": args.averaged,
        "time": args.clock,
        "inputs": tuple(input_columns(args)),
        "interpolation": args.interpolation,
        "x0": args.x0 and _start(args.x0),
        "random": {name.strip(): law.strip() or "normal" for name, _, law in effects},
        "correlated": args.correlated,
    }
    options = {name: value for name, value in options.items() if value}
    if args.state or dim > 3:
        options["state"] = args.state or [f"x{k + 1}" for k in range(dim)]
    if args.domain or args.periodic:
        domain = args.domain or [(-math.pi, math.pi)]
        options["domain"] = domain = domain * dim if len(domain) == 1 else domain
    if args.periodic:
        rings = [None not in pair or dim == 1 for pair in domain]
        options["boundary"] = [
            "periodic" if ring or not any(rings) else "reflecting" for ring in rings
        ]
    given = {"params": args.start, "fixed": args.fix, "bounds": args.bound}
    options |= {name: dict(pairs) for name, pairs in given.items() if pairs}
    if args.drift:
        spread = args.diffusion or args.sigma
        spread = np.reshape(spread, (dim, dim)).tolist() if len(spread) > dim else spread
        terms = {"drift": args.drift, "sigma" if args.sigma else "diffusion": spread}
        return Model(**{name: f[0] if len(f) == 1 else f for name, f in terms.items()}, **options)
    name, _, degrees = (args.model or "spline").partition(":")
    if name == "polynomial":
        return models.polynomial(*map(int, filter(None, degrees.split(","))), **options)
    if name == "spline":
        return models.spline(inertia=args.inertia, **options)
    return Model(**named | options)


def _start(texts: list[str]) -> object:
    """By name if all are written v=F, and else in the order of the variables."""
    parts = [re.fullmatch(r"\s*(\w+)\s*=(.+)", text) for text in texts]
    if any(parts) and not all(parts):
        raise InputError("Name the variable in every --x0, as in --x0 x=0 --x0 v=a, or in none.")
    return {part[1]: part[2] for part in parts if part} or [text.strip() for text in texts]


def _check_columns(model: Model, table: Table) -> None:
    values = table.values[0] if isinstance(table.values, list) else table.values
    if (count := math.prod(values.shape[1:])) != model.columns:
        raise InputError(
            f"The model sees {', '.join(model.observe or model.state)}, but {count} column(s) were "
            "read. Give one --column and one --drift for each variable, --observe if some "
            "variables are hidden, --observe x,x with --noise for several gauges of one, or "
            "--ensemble if the columns are separate series of one process."
        )


def _say(text: object, args: argparse.Namespace) -> None:
    print(in_flags(str(text), args), flush=True)


def _attributes(result: Fit, args: argparse.Namespace) -> dict[str, object]:
    return {key: getattr(result, key) for key in _KEYS} | {
        "message": in_flags(result.message, args)
    }


def _print_json(report: dict[str, object], table: Table, args: argparse.Namespace) -> None:
    print(json.dumps(plain(report, lambda _: None)))
    print(in_flags("\n".join(table.notes), args), file=sys.stderr)


def _print_verdicts(result: Fit, args: argparse.Namespace) -> None:
    try:
        text = one_verdict(result.goodness_of_fit(), result._estimate.record)
    except InputError as error:
        text = f"Goodness of fit not run. {error}"
    _say(f"\n{wrap(text)}", args)


def _plot(result: Fit, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure = result.plot()
    known = Path(path).suffix[1:].lower() in figure.canvas.get_supported_filetypes()
    figure.savefig(Path(path).expanduser(), dpi=DPI, format=None if known else "png")
    pyplot.close(figure)
