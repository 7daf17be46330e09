"""The flags of `jaxfp fit` and `jaxfp discover`."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxfp.cli import laws, source
from jaxfp.data.dates import duration
from jaxfp.errors import InputError
from jaxfp.model.formula import parse
from jaxfp.model.named import NAMED

# Flags whose values may begin with a minus sign, and how many each takes.
_NUMBERS = "drift diffusion sigma noise missing dt t0 x0 domain term diffusion-term"
_SIGNED = {f"--{name}": 2 if name == "domain" else 1 for name in (*laws.FLAGS, *_NUMBERS.split())}
_FLAG = re.compile(r"--([a-z-]{2,}|t0|x0|p|n)(=.*)?")
_SOLVERS = ("auto", "fokker-planck", "kalman", "cubature", "simulation", "kernel")
_DT = "the time between rows, such as 0.5, 1/12 or 15min; with --time, that of one frame"
_PERIODIC = "join the ends, which are -pi and pi by default"
_FORMULAS: dict[str, Any] = {"action": "append", "metavar": "F"}
_EFFECTS: dict[str, Any] = source.NAMES | {"metavar": "P=LAW"}
_EXAMPLES = """examples:
  jaxfp fit data.csv --dt 0.5 --drift "a*x - b*x^3" --diffusion D
  jaxfp fit rates.csv --time date --time-unit year --model cir --plot fit.png
  jaxfp fit bead.txt --dt 0.01 --model ou --averaged f --noise s
  jaxfp fit river.csv --column flow --dt 1 --inputs rain --drift "b*rain - g*x" --sigma s
  jaxfp fit cases.csv --dt 1 --model ou --measurement poisson --mean "exp(x)"
  jaxfp fit tracks.csv --id track --time t --drift 0 --diffusion D --random D=lognormal
  jaxfp fit data.csv --dt 1        (no formula: splines)

exit status: 0, 2 for bad input, 3 for no convergence"""


def add_fit(parser: argparse.ArgumentParser) -> None:
    parser.description = "Fit dx = D1 dt + sqrt(2 D2) dW to a file, and test the result."
    parser.usage = "jaxfp fit FILE (--dt DT | --time C) [--drift F --diffusion F] [options]"
    parser.epilog, parser.formatter_class = _EXAMPLES, argparse.RawDescriptionHelpFormatter
    _add_model(parser)
    _add_shared(parser)
    add = parser.add_argument_group("estimator").add_argument
    add("--method", choices=("likelihood", "binned", "euler"), default="likelihood")
    add("--initial", choices=("conditional", "stationary", "diffuse"), default="conditional")
    add("--solver", choices=_SOLVERS, default="auto")
    add("--max-steps", type=int, metavar="N", help="of the optimiser")
    add = _add_output(parser).add_argument
    add("--forecast", type=int, metavar="N", help="print quantiles of the next N rows")
    add("--no-checks", action="store_true", help="skip the goodness-of-fit and Markov tests")


def add_discover(parser: argparse.ArgumentParser) -> None:
    parser.description = "Search for the structure, the drift and the diffusion of one variable."
    parser.usage = "jaxfp discover FILE (--dt DT | --time C) [options]"
    add = parser.add_argument_group("search").add_argument
    add("--budget", type=float, metavar="SECONDS", help="then report the best so far")
    add("--term", **_FORMULAS, help="a further term for the drift, such as tanh(x)")
    add("--diffusion-term", **_FORMULAS, help="a further term for the diffusion")
    add("--domain", nargs=2, type=_end, metavar=("LO", "HI"), help="ends such as 0 inf or -pi pi")
    add("--periodic", action="store_true", help=_PERIODIC)
    _add_shared(parser)
    _add_output(parser)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dt", type=_lag, help=_DT)
    add("--t0", type=_number, metavar="T", help="the time of the first row, or that of --x0")
    source.add_arguments(parser)


def _add_output(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    add = (group := parser.add_argument_group("output")).add_argument
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--plot", metavar="PNG", help="draw the fit and its residuals")
    add("--save", metavar="JSON", help="save the fit, for jaxfp.load")
    return group


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model (splines if none is given)").add_argument
    add("--drift", **_FORMULAS, help="D1 as a formula in x; repeat for x, y, z")
    add(
        "--diffusion", **_FORMULAS, help="D2 = sigma²/2; repeat for a diagonal, or a matrix by rows"
    )
    add("--sigma", **_FORMULAS, help="the factor of dW, in place of --diffusion")
    add(
        "--model",
        type=_model,
        metavar="NAME",
        help=f"{', '.join(NAMED)}, spline, or polynomial:3,0 with the two degrees",
    )
    add(
        "--domain",
        nargs=2,
        type=_end,
        action="append",
        metavar=("LO", "HI"),
        help="ends such as 0 inf or -pi pi; repeat for each variable",
    )
    add("--inertia", action="store_true", help="make the splines the force on a hidden velocity")
    add("--periodic", action="store_true", help=_PERIODIC)
    add("--state", **source.NAMES, help="the names of the variables in the formulas")
    add("--clock", metavar="NAME", help="the name of time in the formulas, such as t")
    add("--interpolation", choices=("hold", "linear"), help="of the inputs between rows (hold)")
    add("--x0", **_FORMULAS, help="the state at the start; repeat for each variable, or write v=F")
    add(
        "--random",
        **_EFFECTS,
        help="a parameter that differs from series to series, by a normal or lognormal law",
    )
    add("--correlated", action="store_true", help="fit the correlations of those parameters")
    add("--start", type=_setting, action="append", metavar="P=V", help="a starting value")
    add("--fix", type=_setting, action="append", metavar="P=V", help="a value that is not fitted")
    add("--bound", type=_bound, action="append", metavar="P=LO:HI", help="limits of a parameter")

    add = parser.add_argument_group("how the process is seen").add_argument
    add("--observe", **source.NAMES, help="the variables in the columns; the rest are hidden")
    add(
        "--averaged",
        nargs="?",
        const=True,
        type=lambda text: {"true": True, "false": False}.get(text.lower(), text),
        metavar="F",
        help="each value is a mean over the lag, or over its last fraction F, such as 0.5 or f",
    )
    add(
        "--noise",
        **_FORMULAS,
        help="the standard deviation of measurement error, such as s; repeat for each column",
    )
    laws.add_arguments(parser)


def protect(words: Sequence[str]) -> list[str]:
    """Put a space before values such as -g*x, which argparse would take for flags."""
    result, left = [], 0
    for word in words:
        signed = left > 0 and word.startswith("-") and not _FLAG.fullmatch(word)
        result.append(f" {word}" if signed else word)
        left = _SIGNED.get(word, max(left - 1, 0))
    return result


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    check_files(parser, args)
    spread = args.diffusion or args.sigma
    formulas = args.drift or args.noise or args.x0 or args.terms
    if (args.clock or args.inputs) and not formulas:
        parser.error("--clock and --inputs name things in formulas; give --drift and --diffusion")
    if args.forecast is not None and (args.forecast < 1 or args.inputs or args.json):
        parser.error(
            "--forecast takes a positive number of rows, and goes with neither --json nor "
            "--inputs; for future inputs, --save the fit and call forecast(inputs=...) in Python"
        )
    if args.diffusion and args.sigma:
        parser.error("give --diffusion or --sigma, not both")
    if args.model and (args.drift or spread):
        parser.error("give --model or formulas, not both")
    if args.inertia and (args.drift or args.model not in (None, "spline")):
        parser.error("--inertia is for splines; with formulas, hide a velocity by --observe")
    if bool(args.drift) != bool(spread):
        parser.error("give both --drift and one of --diffusion and --sigma, or none for splines")
    if spread and len(spread) not in (1, len(args.drift), len(args.drift) ** 2):
        parser.error("give one --diffusion or --sigma, one for each --drift, or a matrix by rows")


def check_files(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    args.missing = args.missing and [code.strip() for code in args.missing]
    if args.dt is None and args.time is None:
        parser.error("give --dt, the time between rows, or --time, their column")
    if args.t0 and args.time and not getattr(args, "x0", None):
        parser.error("--t0 goes with --dt alone, or with --x0; a column's times are not shifted")
    for path in (Path(name).expanduser() for name in (args.plot, args.save) if name):
        if not path.parent.is_dir() or path.is_dir():
            parser.error(f"cannot write {path}: name a file in a folder that exists")
        if path.exists() and os.path.exists(args.file) and path.samefile(args.file):
            parser.error(f"{path} is the data file: choose another name for the output")


def _number(text: str) -> float:
    import numpy as np

    try:
        formula = parse(re.sub(r"(\d)(pi|π)", r"\1*pi", text))
    except InputError:
        formula = None
    if formula is None or formula.names:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a number")
    with np.errstate(all="ignore"):
        return float(formula.evaluate({}, np))


def _lag(text: str) -> float | str:
    if duration(text):
        return text
    if not 0 < (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"dt must be positive and finite; got {text.strip()}")
    return value


def _end(text: str) -> float | None:
    return None if text.strip(" +-").lower() in ("", "none", "inf", "infinity") else _number(text)


def _setting(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write a name and a value, as in m=0")
    return name.strip(), _number(value)


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    if not (parts := re.fullmatch(r"(.+)=(.*):(.*)", text)):
        raise argparse.ArgumentTypeError("write a name and two limits, as in g=0:1 or D=0:")
    return parts[1].strip(), (_end(parts[2]), _end(parts[3]))


def _model(text: str) -> str:
    name = text.lower().replace("_", "-")
    name = {"ornstein-uhlenbeck": "ou", "cox-ingersoll-ross": "cir"}.get(name, name)
    if name not in (*NAMED, "spline") and not re.fullmatch(r"polynomial(:\d+(,\d+)?)?", name):
        raise argparse.ArgumentTypeError(f"choose from {', '.join(NAMED)}, spline, polynomial:3,0")
    return name
