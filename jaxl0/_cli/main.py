"""Arguments, and turning errors into one line. Heavy imports wait until a command runs."""

import argparse
import contextlib
import importlib
import io
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxl0 import __version__
from jaxl0._cli.remedies import with_flags
from jaxl0._cli.terminal import Notes, say


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxl0: error: {message}; see {self.prog} --help\n")


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def _sizes(text: str) -> list[int]:
    """As in 4, or 2,4,8, or 1-10."""
    sizes: list[int] = []
    for item in text.split(","):
        ends = [_whole(0)(end) for end in (item.split("-", 1) if "-" in item[1:] else [item])]
        if not 0 <= ends[-1] - ends[0] <= 10_000:
            raise argparse.ArgumentTypeError(f"{item!r} must ascend, by 10,000 at most")
        sizes += range(ends[0], ends[-1] + 1)
    return sizes


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1:
        raise argparse.ArgumentTypeError("it must be one character, 'tab' or 'space'")
    return text


def _ridge(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None


def _seconds(text: str) -> float | str | bool:
    if text != "auto" and not re.fullmatch(r"\d+\.?\d*|\.\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")
    return text if text == "auto" else float(text) or False


def _bounds(text: str) -> tuple[str | None, float, float]:
    column, _, sides = text.rpartition("=")
    try:
        low, high = sides.split(",")
        return column or None, float(low.strip() or "-inf"), float(high.strip() or "inf")
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW,HIGH or COLUMN=LOW,HIGH") from None


def _reference(text: str) -> str:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=LEVEL")
    return text


def _table_file(text: str) -> str:
    if Path(text).suffix.lower() not in (".csv", ".md", ".markdown"):
        raise argparse.ArgumentTypeError(f"{text!r} must end in .csv, or in .md for Markdown")
    return text


def _times(text: str) -> list[float]:
    try:
        times = [float(item) for item in text.split(",")]
    except ValueError:
        times = [math.nan]
    if not all(0 <= time < math.inf for time in times):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of times, such as 1,5")
    return list(dict.fromkeys(times))


def _loss(text: str) -> str:
    from jaxl0 import _families  # it loads NumPy, which --help does without

    name = text.replace("-", "_").replace("least_squares", _families.Squared.name)
    offered = _families.names(lambda family: not isinstance(family, _families.Cox))
    if name not in offered:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(offered)}")
    return name


def _add_reading_options(command: argparse.ArgumentParser, for_training: bool) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        help="CSV or other delimited text, Parquet, xlsx, a file of Stata, SPSS or SAS, or LIBSVM; "
        "may be .gz, .bz2 or .xz; - is standard input",
    )
    command.add_argument(
        "--missing",
        choices=["fill", "error", *["drop"] * for_training],
        default="fill",
        help="what to do about a missing cell (default: fill it with the training mean)",
    )
    command.add_argument(
        "--na",
        type=str.strip,
        action="append",
        default=[],
        metavar="CODE",
        help="a value that means missing in any column, such as -99; it may be repeated, and a "
        "saved model remembers it",
    )
    if for_training:
        add = command.add_argument_group("columns of a table").add_argument
        add(
            "--target",
            action="append",
            default=[],
            metavar="COLUMN",
            help="what to predict (default: the last column); repeat it for several numbers",
        )
        add(
            "--whole-columns",
            action="store_true",
            help="a category enters with all its levels, and counts once towards -s",
        )
        for name, purpose in (
            ("drop", "leave out"),
            ("categorical", "read as categories, whatever they look like"),
            ("numeric", "read as numbers, even if they look like an ID"),
        ):
            add(
                f"--{name}",
                action="append",
                default=[],
                metavar="A,B",
                help=f"columns to {purpose}",
            )
    add = command.add_argument_group("file layout (detected unless given)").add_argument
    add("--format", choices=["table", "libsvm"])
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header-line", type=_whole(1), metavar="N", help="the line that names the columns")
    add("--no-header", action="store_true", help="there is none; the columns are named 1, 2, ...")
    add("--sheet", metavar="NAME", help="of a workbook, by name or number (default: the first)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="jaxl0", description="Best-subset selection: find the few features that matter."
    )
    top.add_argument("--version", action="version", version=f"jaxl0 {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    default_loss = "default: logistic for two values, multinomial for more words, otherwise squared"

    fit = commands.add_parser("fit", help="choose features and fit a linear model")
    _add_reading_options(fit, for_training=True)
    add = fit.add_argument
    add(
        "-s",
        type=_sizes,
        metavar="N",
        help="features to choose, or sizes to compare, as in 1-10 (default: automatic)",
    )
    add(
        "--loss",
        type=_loss,
        metavar="LOSS",
        help="such as squared, huber, poisson, gamma, tweedie, negative_binomial, binomial, "
        f"logistic, multinomial or ordinal; {default_loss}",
    )
    add("--power", type=float, help="of the Tweedie loss, from 1 to 2 (default: 1.5)")
    add("--alpha", type=float, help="of the negative binomial loss (default: 1)")
    add(
        "--grades",
        metavar="A,B",
        help="the target's words from the lowest to the highest; it implies --loss ordinal",
    )
    add(
        "--no-shared-support",
        dest="shared_support",
        action="store_false",
        help="each of several targets gets its own features, size and ridge",
    )
    add("--positive", action="store_true", help="allow no negative coefficient")
    add(
        "--bounds",
        type=_bounds,
        action="append",
        default=[],
        metavar="[COLUMN=]LOW,HIGH",
        help="limits on every coefficient, or on one column's; leave a side empty for none, and "
        "write --bounds=-1,1 if it starts with a minus",
    )
    for name, purpose in (
        ("time", "with --event, fit Cox's model to these survival times"),
        (
            "event",
            "1 for an event and 0 if censored; or COLUMN=VALUE for the value that is the event",
        ),
        ("entry", "in Cox's model, the time after which the row is at risk"),
        ("groups", "rows that share its value, such as a subject's, stay in one fold"),
        ("strata", "in Cox's model, each of its values has a baseline hazard of its own"),
        ("offset", "added to the linear predictor"),
        ("exposure", "multiplies the mean, for a loss with the log link"),
        ("trials", "the target counts successes out of these; it implies --loss binomial"),
        ("weights", "how much each row counts"),
    ):
        add(f"--{name}", metavar="COLUMN", help=purpose)
    add(
        "--ridge",
        type=_ridge,
        default="auto",
        help="penalty on the standardised coefficients (default: auto, which cross-validates it "
        "if rows are few or classes separate, and is otherwise 0)",
    )
    add(
        "--standardize",
        choices=["auto", "yes", "no"],
        default="auto",
        help="whether the ridge acts on standardised columns (default: auto, which is yes unless "
        "cross-validation prefers sparse and 0/1 columns as they are)",
    )
    add("--keep", action="append", default=[], metavar="A,B", help="columns always in the model")
    add(
        "--criterion",
        choices=["cv", "aic", "bic", "ebic"],
        default="cv",
        help="how sizes are compared (default: cv)",
    )
    add(
        "--scoring",
        metavar="NAME",
        help="for cv, a scikit-learn scorer such as roc_auc (default: the held-out loss)",
    )
    add(
        "--candidates",
        type=_whole(1),
        metavar="N",
        help="for ebic, the number of features before any were screened out",
    )
    add("--folds", type=_whole(2), default=5, metavar="K", help="for cv (default: 5)")
    add(
        "--one-se",
        action="store_true",
        help="the smallest size within one standard error of the best",
    )
    add("--seed", type=_whole(0), default=0, help="for the shuffle of the folds")
    add(
        "--method", default="auto", help="auto, or one of the paper's, such as apg+ (default: auto)"
    )
    add("--effort", type=float, default=1.0, help="how hard auto searches (default: 1)")
    add(
        "--certify",
        nargs="?",
        const=60.0,
        default="auto",
        type=_seconds,
        metavar="SECONDS",
        help="spend up to this long (60) on proving the subsets best; 0 never tries "
        "(default: only where that is cheap)",
    )
    add("--best", type=_whole(1), metavar="K", help="list the K best subsets of each size")
    add("--stability", action="store_true", help="report how often half-samples choose each term")
    add(
        "--infer",
        action="store_true",
        help="report p-values and 95%% intervals that allow for the selection",
    )
    add(
        "--infer-by",
        choices=["auto", "full", "splits"],
        help="test in the model with all columns, or on halves of the rows (default: auto, which "
        "is full if there are two rows and five events for each column); it implies --infer",
    )
    add(
        "--reference",
        type=_reference,
        action="append",
        default=[],
        metavar="COLUMN=LEVEL",
        help="the level that a category's others are compared with (default: the first of two, or "
        "the commonest of more); it implies --infer",
    )
    add(
        "--table",
        type=_table_file,
        metavar="FILE",
        help="write the terms with their intervals, p-values and ratios to a .csv or .md file; it "
        "implies --infer",
    )
    add("--test", metavar="FILE", help="also score the model on this file")
    add("-o", "--output", metavar="MODEL", help="save the model as JSON")
    add(
        "--plot", metavar="FILE", help="draw the curve over sizes and the terms: .png, .svg or .pdf"
    )
    add("--json", action="store_true", help="print the report as JSON")

    predict = commands.add_parser("predict", help="apply a saved model; prints CSV")
    predict.add_argument("model", metavar="MODEL", help="from jaxl0 fit -o")
    _add_reading_options(predict, for_training=False)
    predict.add_argument("-o", "--output", metavar="CSV", help="write here instead")
    predict.add_argument(
        "--id",
        action="append",
        default=[],
        metavar="COLUMN",
        help="copy this column to the output, to tell the rows apart; it may be repeated",
    )
    predict.add_argument(
        "--times",
        type=_times,
        metavar="T,T",
        help="for a Cox model, add the chance of lasting beyond each of these times, which "
        "are in the units of the fit's --time",
    )

    transition = commands.add_parser("transition", help="plot each method's running time against s")
    _add_reading_options(transition, for_training=True)
    add = transition.add_argument
    add(
        "--loss",
        type=_loss,
        choices=["squared", "logistic", "multinomial"],
        help=default_loss,
    )
    add(
        "--methods",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="default: pg,pg-ll,apg,apg+,apg-ll+",
    )
    add("--sizes", type=_sizes, metavar="N,N", help="default: 0.2, 0.4, ..., 3 times the rows")
    add("-o", "--output", required=True, metavar="PLOT", help="a .png, .svg or .pdf file")
    return top


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the work is done, not after."""

    def paths(*options: str) -> list[str]:
        return [path for option in options if (path := getattr(args, option, None))]

    outputs = [Path(path) for path in paths("output", "plot", "table")]
    if len({output.resolve() for output in outputs}) < len(outputs):
        raise ValueError("two of the outputs have one name; give each a file of its own")
    for output in outputs:
        if output.is_dir() or not output.parent.is_dir():
            raise ValueError(f"cannot write {output}: it must be a file in a folder that exists")
        for source in paths("file", "test", "model"):
            if source != "-" and output.is_file() and output.samefile(source):
                raise ValueError(
                    f"{output} would overwrite the input {source}; choose another name"
                )


def _write_utf8(stream: Any) -> None:
    """A terminal keeps its own encoding, in which a name must not fail."""
    if isinstance(stream, io.TextIOWrapper):
        encoding = stream.encoding if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    _write_utf8(sys.stdout)
    _write_utf8(sys.stderr)
    args.notes = Notes(for_a_person=not getattr(args, "json", False))
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as at_the_end:
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = args.notes
            at_the_end.callback(args.notes.show)
            _check_outputs(args)
            importlib.import_module(f"jaxl0._cli.{args.command}").run(args)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, MemoryError, ModuleNotFoundError) as error:
        say("error", with_flags(error))
        return 1
    return 0
