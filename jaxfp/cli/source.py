"""The command's flags for reading a file. pandas is imported only when one is read."""

import argparse
import shlex
from collections.abc import Sequence
from typing import Any

from jaxfp.data.table import Table

# A flag that takes a list: repeated, or with commas.
NAMES: dict[str, Any] = {
    "action": "extend",
    "type": lambda text: [name.strip() for name in text.split(",")],
    "metavar": "NAME",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Each flag's destination is a keyword of `jaxfp.read`."""
    formats = "text, xlsx, npy, mat, Parquet, HDF5, netCDF; - for standard input"
    parser.add_argument("file", metavar="FILE", help=formats)
    add = parser.add_argument_group("what to read").add_argument
    add(
        "--column",
        action="append",
        metavar="C",
        help="the values: a name, a number from 1 or a range like 2-5; repeat for each coordinate",
    )
    add(
        "--time",
        action="append",
        metavar="C",
        help="the column of times or dates, or the columns of a date, as in year,month,day",
    )
    add("--time-unit", metavar="U", help="the unit of time: second, hour, day, month, year, ...")
    add("--inputs", **NAMES, help="columns that the formulas use; u=C calls the column C u")
    add("--sort", action="store_true", help="order the rows by --id and by time")
    add(
        "--drop-overlap", action="store_true", help="where a run was restarted, keep the later rows"
    )
    add("--replicates", action="store_true", help="rows at one time are replicates, however few")
    add("--unroll", action="store_true", help="a row's columns follow in time, as months of a year")
    add("--reverse", action="store_true", help="the last row is the earliest, as on an age scale")
    add("--missing", action="append", metavar="CODE", help="a code for no data, such as -999")
    add("--ensemble", action="store_true", help="each column is a separate series")
    add("--id", metavar="C", help="the column that says which series a row belongs to")
    add("--rows", metavar="FIRST:LAST", help="a range of the rows of data, from 1 and inclusive")
    add("--every", type=int, default=1, metavar="K", help="keep every K-th point")
    add("--log", action="store_true", help="take the natural logarithm of the values")
    add = parser.add_argument_group(
        "layout of the file (found from its content if it can be)"
    ).add_argument
    add("--date-order", choices=("dmy", "mdy"), help="for dates like 01/02/2024")
    add(
        "--blank-lines",
        choices=("skip", "missing", "split"),
        default="skip",
        help="skip them (the default), count them as missing values, or start a new series",
    )
    add("--transpose", action="store_true", help="the series run along the rows")
    add("--sheet", metavar="NAME", help="the worksheet, or the variable or group of arrays")
    add("--separator", metavar="CHAR", help="one character, tab or space")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns have names")
    add("--skip", type=int, default=0, metavar="N", help="ignore the first N lines")


def read_table(args: argparse.Namespace) -> Table:
    from jaxfp.data.reading.read import read

    options = {name: getattr(args, name) for name in _defaults()}
    return read(args.file, inputs=input_columns(args), **options)


def _defaults() -> dict[str, object]:
    """Of the flags that `read` takes as they are."""
    add_arguments(parser := argparse.ArgumentParser())
    defaults = vars(parser.parse_args(["-"]))
    del defaults["file"], defaults["inputs"]
    return defaults


def input_columns(args: argparse.Namespace) -> dict[str, str]:
    """The column of each input, by its name in the formulas."""
    parts = (text.partition("=") for text in getattr(args, "inputs", None) or ())
    return {name.strip(): column or name for name, _, column in parts}


def input_flags(args: argparse.Namespace) -> dict[str, str]:
    """The flag that reads each input."""
    return {
        name: shlex.join(["--inputs", name if name == column else f"{name}={column}"])
        for name, column in input_columns(args).items()
    }


def as_flags(args: argparse.Namespace, inputs: Sequence[str]) -> str:
    """The file and the flags that read it again, with only these of its inputs."""
    words = [args.file]
    for name, default in {"dt": None, "t0": None, **_defaults()}.items():
        value, flag = getattr(args, name), f"--{name.replace('_', '-')}"
        if value == default:
            continue
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{name}")
        else:
            words += [f"{flag}={one}" for one in (value if isinstance(value, list) else [value])]
    return " ".join([shlex.join(words), *map(input_flags(args).__getitem__, inputs)])
