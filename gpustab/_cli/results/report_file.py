"""What a command tells its report about the run and the data."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpustab._cli.fit_options import clusterer_flags, takes_distances
from gpustab._cli.invocation import Flags, given_flags, invocation
from gpustab._cli.loading import Loaded
from gpustab._cli.results.folder import Content
from gpustab._cli.results.next_commands import next_command
from gpustab._cli.results.output import exported
from gpustab._cli.results.saved_ensemble import is_saved_ensemble
from gpustab._data.origin import Origin
from gpustab._data.preparation import counts
from gpustab._data.table import MISSING_MARKS
from gpustab._drawing.projections import Plane
from gpustab._explaining.features import Features
from gpustab._files.formats.cells import read_genes
from gpustab._report.item_data import ItemData, words_among
from gpustab._report.page import Report, Run, render
from gpustab._report.python_steps import python_step
from gpustab._scores.findings import Advice

# That one clustering is like another says nothing of what a cluster is.
_IS_A_CLUSTERING = re.compile("leiden|louvain|gpustab_|.*_snn_res|seurat_clusters", re.IGNORECASE)
_MAX_CELLS = 20_000


def report_file(
    report: Report, result: Any, flags: Flags, origin: Origin, summary: Mapping[str, Any]
) -> dict[str, Content]:
    """Also the tables that go with it."""
    given = dict(flags.inherited or {}) | given_flags()
    if is_saved_ensemble(flags.file):
        given |= {"file": None, **origin.flags}
    else:  # The reference, or a choice, may have decided them.
        given |= clusterer_flags(flags)
    out = flags.out.resolve() if flags.out.name in ("", "..") else flags.out

    def phrase(step: Advice) -> str | None:
        if step.action == "items":
            return "items.csv"
        has_data = given.get("file") or given.get("example")  # Or Python saved the ensemble.
        return next_command(step, given, out) if has_data else python_step(step, result)

    name = flags.example or ("standard input" if flags.file == "-" else Path(flags.file).name)
    said = origin.account, invocation().warnings, invocation().commands
    page = render(report, Run(f"gpustab report on {name}", *said, summary, phrase))
    return {"report.html": page, **exported(report.exports)}


def page_file(report: Report, subject: str, account: Sequence[str]) -> dict[str, Content]:
    """Of a report that gives no advice."""
    said = account, invocation().warnings, invocation().commands
    return {
        "report.html": render(
            report, Run(f"gpustab report on {subject}", *said, {}, lambda step: None)
        )
    }


def item_data(flags: Flags, origin: Origin, loaded: Loaded | None) -> ItemData:
    """Features are in the file's own units, but counts are normalised."""
    rows = np.flatnonzero(np.asarray(origin.kept))
    plane = None if origin.points is None else Plane(origin.points, origin.axis_names)
    names = rows if origin.ids is None else origin.ids[rows]
    known = ItemData(plane, classes=origin.classes, item_names=names)
    if loaded is None:
        return known
    table = loaded.table
    described = [*loaded.label_at, *loaded.prepared.passed_over]
    described = [at for at in described if not _IS_A_CLUSTERING.match(table.names[at])]
    known = known._replace(words=words_among(table.cells.iloc[rows, described]))
    if flags.annotations or table.annotations:
        annotations = [at for at in described if at in table.annotations or at in loaded.label_at]
        frame = table.cells.iloc[rows, annotations]
        known = known._replace(
            annotations=frame.mask(frame.isin([*MISSING_MARKS, *origin.na_values]))
        )
    if flags.text:
        known = known._replace(
            texts=table.cells.iloc[rows, table.locate(flags.text, "text")].to_numpy()
        )
    sample = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MAX_CELLS])
    columns = loaded.prepared.columns
    if origin.total is not None:
        logged = counts.logged(loaded.prepared.values[sample], origin.total).tocsc()
        return known._replace(features=Features(logged, columns.titles), feature_rows=sample)
    if loaded.data.scanpy and (genes := read_genes(Path(flags.file), rows[sample])):
        features = Features.of(genes[0], len(sample), None)._replace(names=genes[1])
        return known._replace(features=features, feature_rows=sample)
    if takes_distances(flags):
        return known
    features = Features.of(columns.with_words(loaded.prepared.values), len(rows), None)
    return known._replace(features=features._replace(names=columns.titles))
