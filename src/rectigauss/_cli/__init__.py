"""The command line."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from .._sampler.marginals import NAMES
from . import info, method, process, propagate

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text.lower(), text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, nor 'tab' or 'space'")
    return delimiter


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading POINTS, where the file leaves it open").add_argument
    add("--header", metavar="N", type=_count, help="the row of the header, from 1; 0 for none")
    add("--skip", metavar="N", type=_count, help="the rows to pass over at the top")
    add("--last", metavar="N", type=_count, help="the last row of data, above a footer")
    add("--skip-text", action="store_true", help="pass over rows of words among the data")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, tab or space")
    add(
        "--columns",
        action="append",
        default=[],
        help="the inputs in the model's order, by name or number: T,p or 3,2 or 2-9",
    )
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ',', for all tables")
    add(
        "--missing",
        metavar="CODES",
        action="append",
        default=[],
        help="NaN for a row that lacks a value: nan, or also codes, as in --missing=-9999,-999",
    )
    add("--sheet", metavar="NAME", help="of a workbook; default: the first")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rectigauss",
        description="The means and covariances of networks and functions with uncertain inputs.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"rectigauss {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    model_help = "an ONNX, Keras, MATLAB or .nnet file, a file of weights, or file.py:function"
    reading = argparse.ArgumentParser(add_help=False)
    add = reading.add_argument
    add("--logits", action="store_true", help="leave off a final sigmoid or softmax")
    add("--activation", metavar="NAMES", help="for weights alone: tanh, or relu,relu,sigmoid")
    add("--variable", metavar="PATH", help="the dotted path of one network among several")

    run = commands.add_parser(
        "propagate",
        parents=[reading],
        help="propagate the uncertainty of measured points through a model",
        description="The uncertainty comes from --std, --cov, --effects, or the table of points.",
        allow_abbrev=False,
    )
    run.set_defaults(command=propagate.run)
    add = run.add_argument
    add("model", metavar="MODEL", type=Path, help=model_help)
    add(
        "points",
        metavar="POINTS",
        type=Path,
        help="text, .xlsx, .npy or Parquet, perhaps in a .gz, a row a point; - for stdin",
    )
    add(
        "--std",
        help="one number or 2%%, or for each input in the model's order a number, a percentage or "
        "a column: 0.1,2%%,p_err",
    )
    add("--corr", metavar="FILE", type=Path, help="the correlation matrix of the inputs")
    add("--cov", metavar="FILE", type=Path, help="the covariance matrix of the inputs")
    add(
        "--distribution",
        metavar="NAMES",
        default="normal",
        help=f"{', '.join(NAMES)}, or one of SciPy's such as t(7): one, one for each input, or "
        "pairs such as T=rectangular",
    )
    add(
        "--effects",
        metavar="FILE",
        type=Path,
        help="a TOML file with a table for each source of uncertainty; adds their budget",
    )
    add(
        "--domain",
        metavar="RANGES",
        help="warn of points that leave these: T=200:400,p=0: or a table with the rows min and max",
    )
    add("--keep", metavar="COLUMN", action="append", default=[], help="copy a column; repeatable")
    add("--coverage", metavar="P", help="add a coverage interval for this probability, as in 95%%")
    add(
        "--interval",
        choices=("symmetric", "shortest"),
        default="symmetric",
        help="the kind of coverage interval; default: symmetric",
    )
    limits_help = "add the probability of an output {} this: 5, or 5,,7 or y0=5,y2=7 by output"
    add("--lower", metavar="LIMITS", help=limits_help.format("below"))
    add("--upper", metavar="LIMITS", help=limits_help.format("above"))
    add("--limit-tolerance", metavar="T", help="of that probability, relative; default: 0.01")
    add("--resolution", metavar="R", help="of one for which no crossing is found; default: 0.0001")
    add("--tolerance", default="0.001", help="of a sampled result, over its std; default: 0.001")
    add("--min-draws", metavar="N", type=_count, help="for a sampled point, to find rare events")
    add("--max-draws", metavar="N", type=_count, default=2**20, help="for a point; default: 2^20")
    add("--seed", metavar="N", type=_count, default=0, help="picks the draws; default: 0")
    add(
        "--approximate", action="store_true", help="match moments layer by layer; no error is known"
    )
    scaling_help = "a table with the rows mean and std, or min and max, by which the {} were scaled"
    add("--input-scaling", metavar="FILE", type=Path, help=scaling_help.format("inputs"))
    add("--output-scaling", metavar="FILE", type=Path, help=scaling_help.format("outputs"))
    add("--prediction", action="store_true", help="add the plain forward pass, to check the model")
    add("--backend", choices=method.BACKENDS, default="numpy", help="default: numpy")
    add("--budget", action="store_true", help="add each input's part of the variance, and the rest")
    add("--sobol", action="store_true", help="add the Sobol indices of each input, or effect")
    add("--outputs", metavar="NAMES", help="the names of the outputs, in place of y0,y1")
    add(
        "-o",
        "--output",
        metavar="FILE",
        type=lambda text: None if text == "-" else Path(text),
        help="CSV, .parquet, or .npz with the full covariance; default: - for stdout",
    )
    add("--plot", metavar="FILE", type=Path, help="draw the results: .png, .pdf or .svg")
    _add_table_options(run)

    show = commands.add_parser(
        "info",
        parents=[reading],
        help="show the backends, and a model's layers",
        allow_abbrev=False,
    )
    show.set_defaults(command=info.run)
    show.add_argument("model", metavar="MODEL", type=Path, nargs="?", help=model_help)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    def command() -> None:
        arguments = _parser().parse_args(argv)
        arguments.command(arguments)

    return process.status_of(command)
