"""The commands and their flags."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gpustab._catalogue import CLUSTERER_FLAGS, CLUSTERERS, Flag
from gpustab._cli.invocation import Flags
from gpustab._version import __version__

_PROBABILITY = click.FloatRange(0, 1, min_open=True, max_open=True)
_COUNT = click.IntRange(min=1)


class _CountOrAuto(click.IntRange):
    name = "number, 'auto' or 'segments'"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value if value in ("auto", "segments") else super().convert(value, param, ctx)


def _flags(*flags: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


_file_flags = _flags(
    click.option("--sheet", metavar="NAME", help="Of a workbook; by default the first."),
    click.option("--obsm", metavar="KEY", help="Of an .h5ad file: X, or a key such as X_pca."),
    click.option("--encoding", metavar="NAME", help="Detected by default."),
    click.option("--delimiter", metavar="CHAR", help="Or 'tab' or 'space'. Detected by default."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Detected by default."),
    click.option("--header/--no-header", default=None, help="Detected by default."),
)

_transpose_flag = click.option(
    "--transpose/--no-transpose", default=None, help="The file has a column for each item."
)

_data_flags = _flags(
    click.argument("file", required=False),
    click.option("--example", type=click.Choice(["iris"]), help="Use built-in data, not a file."),
    click.option("--label", metavar="COLUMN", help="Known classes, to report purity."),
    click.option("--id", metavar="COLUMN", help="Names the rows in the output."),
    click.option("--groups", metavar="COLUMN", help="Rows that share a value are drawn together."),
    click.option("--columns", metavar="A,B", multiple=True, help="Use only these; * is any text."),
    click.option("--exclude", metavar="A,B", multiple=True, help="Leave these columns out."),
    click.option("--annotations", metavar="FILE", help="More columns on the items, joined by id."),
    click.option("--where", metavar="COLUMN=A,B", multiple=True, help="Cluster only such rows."),
    click.option(
        "--text", metavar="COLUMN", help="Describe clusters by these texts, and quote some."
    ),
    _transpose_flag,
    click.option(
        "--missing",
        type=click.Choice(["error", "drop", "median", "drop-features"]),
        default="error",
        help="What to do where a value is missing.",
    ),
    click.option(
        "--na-values", metavar="A,B", multiple=True, help="These mean missing too, as 999 may."
    ),
    click.option("--categorical", type=click.Choice(["onehot"]), help="Use columns of words too."),
    click.option(
        "--normalize",
        type=click.Choice(["auto", "counts", "unit", "none"]),
        default="auto",
        help="counts: a common total, logarithms, variable genes and components. unit: length 1.",
    ),
    click.option("--log", is_flag=True, help="Take log(1 + x) of every value."),
    click.option(
        "--log-floor", type=float, metavar="X", help="As --log, after raising values to X."
    ),
    click.option("--top-features", type=_COUNT, metavar="N", help="Keep the N most variable."),
    click.option(
        "--scale/--no-scale",
        default=None,
        help="Give every feature the same spread. By default, if a few would decide everything.",
    ),
    click.option("--pca", type=_COUNT, metavar="N", help="Cluster N principal components."),
    _file_flags,
)


def _clusterer_flag(name: str, flag: Flag) -> Callable[..., Any]:
    spelled = f"--{name.replace('_', '-')}"
    if flag.kind is bool:
        return click.option(spelled, is_flag=True, default=None, help=flag.help)
    kind: Any = click.Choice(flag.kind) if isinstance(flag.kind, tuple) else flag.kind
    return click.option(spelled, type=_COUNT if kind is int else kind, help=flag.help)


_method_flags = _flags(
    click.option(
        "--clusterer",
        type=click.Choice(list(CLUSTERERS)),
        help="kmeans by default. svm and random_forest learn the classes of --label.",
    ),
    *(_clusterer_flag(name, flag) for name, flag in CLUSTERER_FLAGS.items()),
    click.option(
        "--resampler",
        type=click.Choice(["auto", "bootstrap", "subsample", "jitter"]),
        default="auto",
        help="auto is subsample for leiden and hdbscan, and otherwise bootstrap.",
    ),
    click.option(
        "--size", metavar="N", help="Rows per resample: a number, or a share such as 0.8."
    ),
    click.option("--features", metavar="N", help="Features per resample: a number or a share."),
    click.option("--jitter", type=float, help="Noise, as a share of each feature's spread (0.1)."),
    click.option(
        "--out-of-bag", is_flag=True, default=None, help="Count the rows that were not fitted."
    ),
    click.option(
        "--stratify", is_flag=True, default=None, help="Draw within the classes of --label."
    ),
)

_output_flags = _flags(
    click.option("--jobs", type=int, default=-1, help="Cores to use; -1 is all."),
    click.option(
        "--out", type=click.Path(path_type=Path), metavar="DIR", help="Write results here."
    ),
    click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON."),
)

_k_flag = click.option(
    "-k",
    type=_CountOrAuto(min=1),
    metavar="N",
    help="The number of clusters. auto chooses it, and segments does so even in one cloud.",
)
_names_flag = click.option(
    "--names", metavar="0=A,1=B", multiple=True, help="Name clusters, by their numbers."
)
_model_flag = click.option(
    "--model", is_flag=True, help="Write model.npz even if it must hold rows of the data."
)

_run_flags = _flags(
    click.option("--seed", type=click.IntRange(min=0), default=0, help="Fixes every random draw."),
    click.option(
        "--backend", type=click.Choice(["auto", "cupy", "cuda", "numba", "numpy"]), default="auto"
    ),
    click.option(
        "--checkpoint",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Keep finished work here; the same command resumes it.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask cluster."),
    _output_flags,
)


_choosing_flags = _flags(
    click.option(
        "--criterion",
        metavar="A,B",
        multiple=True,
        default=["auto"],
        help="The first decides. auto weighs stability and gaps. Also: normalized_instability, "
        "instability, either with _model_free, pair_jaccard, critical, cic, "
        "weak_fraction, gap, jump, slope, silhouette, pac, prediction_strength.",
    ),
    click.option(
        "--null-test/--no-null-test",
        default=None,
        help="The full test for no clusters. By default, only for a criterion that you name, if cheap.",
    ),
    click.option("--alpha", type=_PROBABILITY, default=0.1, help="For weak_fraction."),
    click.option(
        "--replicates",
        type=click.IntRange(min=2),
        default=200,
        help="Resamples for each candidate.",
    ),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="gpustab")
def cli() -> None:
    """How far to trust a clustering. Try: gpustab cores --example iris"""


@cli.command()
@_k_flag
@click.option(
    "--alpha",
    type=_PROBABILITY,
    default=0.1,
    help="Pairs in a core stay together with probability 1 - alpha or more.",
)
@click.option("--confidence", type=_PROBABILITY, help="Certify all links at once, e.g. at 0.95.")
@click.option("--replicates", type=_COUNT, help="1000 resamples, or fewer on large jobs.")
@click.option("--max-nodes", type=_COUNT, default=1_000_000, help="Each cluster's search budget.")
@click.option(
    "--max-memory",
    type=click.FloatRange(0.001, 1e6),
    default=1.0,
    metavar="GB",
    help="The budget for the links that are being searched.",
)
@click.option(
    "--reference",
    metavar="COLUMN",
    help="Your own clustering, whose cores are sought. Give --clusterer too, unless k-means or "
    "scanpy's Leiden made it.",
)
@click.option("--population", metavar="FILE", help="Draw fresh rows from this, not resamples.")
@click.option("--samples", type=_COUNT, default=100, help="With --population, fits for each pair.")
@_method_flags
@_data_flags
@_run_flags
@_model_flag
@_names_flag
@click.option(
    "--follow",
    metavar="MODEL",
    help="Keep the numbers and names of an earlier run's model.npz, and by default its flags.",
)
@click.option(
    "--write-h5ad", is_flag=True, help="Of an AnnData: write a copy with the results in it."
)
def cores(**flags: Any) -> None:
    """Find the items of each cluster that reliably stay together.

    FILE has a row for each item: CSV or TSV (also zipped, or - for standard input), Excel, Parquet,
    Feather, JSON Lines, Stata, .npy, .h5ad, zarr, ARFF, word2vec, Matrix Market or a sparse .npz. It
    may also be GCT, a GEO series matrix, a 10x folder or .h5, or the ensemble.npz that --out saves.
    """
    from gpustab._cli.commands.cores import run

    run(Flags(**flags))


@cli.command("select-k")
@click.option(
    "-k",
    metavar="LIST",
    help="The candidates, as in 2-6 or 10,12,15. By default 2-10, and more while that gains.",
)
@_choosing_flags
@_method_flags
@_data_flags
@_run_flags
def select_k(**flags: Any) -> None:
    """Choose the number of clusters."""
    from gpustab._cli.commands.select import run_for_k

    run_for_k(Flags(**flags))


@cli.command()
@click.option(
    "--grid",
    metavar="KEY=A,B,C",
    multiple=True,
    help="The values to try for a setting. Repeat it for all combinations.",
)
@click.option(
    "-k", metavar="LIST", help="Numbers of clusters, as in 3 or 2-6, if the clusterer needs them."
)
@_choosing_flags
@_method_flags
@_data_flags
@_run_flags
def select(**flags: Any) -> None:
    """Choose a clusterer's settings, such as Leiden's resolution.

    For example: gpustab select cells.h5ad --clusterer leiden --grid resolution=0.2,0.5,1,2

    KEY is a flag of the clusterer, its name in Python, or clusterer itself. With no --grid,
    usual values are tried.
    """
    from gpustab._cli.commands.select import run_for_grid

    run_for_grid(Flags(**flags))


@cli.command()
@_k_flag
@click.option(
    "--replicates",
    type=_COUNT,
    help="At most: 1000, or fewer on large jobs.",
)
@click.option(
    "--matching", type=click.Choice(["overlap", "heuristic", "truematch"]), default="overlap"
)
@click.option("--predict/--no-predict", default=True, help="Vote on undrawn rows too.")
@click.option("--tol", type=float, help="Stop once CIC stays within this range.")
@_method_flags
@_data_flags
@_run_flags
@_model_flag
@_names_flag
def vote(**flags: Any) -> None:
    """Give each item a probability of belonging to each cluster."""
    from gpustab._cli.commands.vote import run

    run(Flags(**flags))


@cli.command()
@click.argument("model_file", metavar="MODEL", type=click.Path(path_type=Path))
@click.argument("file")
@click.option("--id", metavar="COLUMN", help="Names the rows in the output.")
@click.option(
    "--missing",
    type=click.Choice(["error", "drop", "median"]),
    help="What to do where a value is missing. The medians are the first data's.",
)
@click.option("--na-values", metavar="A,B", multiple=True, help="These mean missing too.")
@_transpose_flag
@_names_flag
@click.option("--fail-on-drift", is_flag=True, help="End with status 3 if the rows have drifted.")
@_file_flags
@_output_flags
def predict(**flags: Any) -> int:
    """Score new rows with the model.npz that cores or vote wrote, and check them for drift.

    FILE is read and prepared as the first file was, unless a flag says otherwise.
    """
    from gpustab._cli.commands.predict import run

    return run(Flags(**flags))


@cli.command()
@click.argument("file", metavar="FIRST")
@click.argument("second", required=False)
@click.option("--columns", metavar="A,B", multiple=True, help="Of one file: its columns of labels.")
@click.option("--id", metavar="COLUMN", help="Names the rows in the output.")
@click.option(
    "--rows", metavar="FILE", help="Compare how the two folders' models label these rows."
)
@_file_flags
@_output_flags
def compare(**flags: Any) -> None:
    """Say what changed between two results folders, or how far a file's columns of labels agree.

    For example: gpustab compare january february, or gpustab compare labels.csv --columns "run_*"
    """
    from gpustab._cli.commands.compare import run

    run(Flags(**flags))


@cli.command()
def doctor() -> int:
    """Report versions and backends. With a GPU, check it against the CPU and time both."""
    from gpustab._cli.commands.doctor import run

    return run()
