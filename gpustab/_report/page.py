"""Turns a report's parts into HTML. The template escapes every text."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas

from gpustab._files.escaping import for_terminal
from gpustab._scores.findings import Advice, Findings

_MAX_TABLE_ROWS = 200
_MAX_LISTED_ROWS = 5000
_SETTINGS = (
    *("clusterer", "init", "resampler", "n_replicates", "n_samples", "alpha", "confidence"),
    *("matching", "seed", "backend", "version"),
)


class Figure(NamedTuple):
    title: str
    caption: str
    draw: Callable[..., Any]
    height: float = 4.4


class Profile(NamedTuple):
    title: str
    verdict: str
    is_firm: bool
    size: str
    sentences: Sequence[str]


class Listing(NamedTuple):
    name: str
    """Its id in the page."""
    title: str
    caption: str
    table: pd.DataFrame
    is_folded: bool = False


class Report(NamedTuple):
    """The first figure stands beside the answer. The first listing can be searched."""

    findings: Findings
    figures: Sequence[Figure]
    glossary: Mapping[str, str]
    listings: Sequence[Listing] = ()
    profiles: Sequence[Profile] = ()
    n_clusters: int = 0
    doubtful: pd.DataFrame = pd.DataFrame()
    exports: Mapping[str, pd.DataFrame] = {}
    """Tables that the command also writes, by their files' names."""


class Run(NamedTuple):
    """What a reader needs in order to judge and repeat the run."""

    title: str
    account: Sequence[str]
    warnings: Sequence[str]
    commands: Sequence[str]
    settings: Mapping[str, Any]
    phrase: Callable[[Advice], str | None]
    """How the reader takes a step, or None if that cannot be done with these data."""


def render(report: Report, run: Run) -> bytes:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else for_terminal(str(value)),
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    script = files(__package__).joinpath("page.js").read_text("utf-8")
    numbers = report.findings.table.reset_index()
    if "name" in numbers:
        numbers["cluster"] = numbers.pop("name").astype(str)
    return template.render(
        report=report,
        run=run,
        glossary={name: text for name, text in report.glossary.items() if name in numbers},
        advice=[(step.text, code) for step in report.findings.advice if (code := run.phrase(step))],
        images=[_image(figure) for figure in report.figures],
        listings=[
            (listing, _table(listing.table, _MAX_LISTED_ROWS)) for listing in report.listings
        ],
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        numbers=_table(numbers),
        doubtful=_table(report.doubtful),
        settings={name: run.settings.get(name) for name in _SETTINGS},
    ).encode()


def _table(table: pd.DataFrame, n_rows: int = _MAX_TABLE_ROWS) -> dict[str, Any]:
    shown = table.head(n_rows)
    return {
        "columns": [(name, _is_of_numbers(column)) for name, column in shown.items()],
        "rows": [[_cell(value) for value in row] for row in shown.itertuples(index=False)],
        "n_hidden": len(table) - len(shown),
    }


def _is_of_numbers(column: pd.Series) -> bool:
    """Also where they have been written out, as shares are."""
    return column.dtype.kind in "iuf" or bool(column.map(_cell).str.fullmatch(r"[-\d,.e+%]*").all())


def _cell(value: Any) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.3f}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def _image(figure: Figure) -> str:
    """SVG, so that the reader's fonts draw any script; as an image, so that nothing in it can run."""
    options: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False}
    with mpl.rc_context(options), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas = Canvas((6.4, figure.height), layout="constrained")
        buffer = io.BytesIO()
        figure.draw(ax=canvas.add_subplot())
        canvas.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()
