"""What a command tells its report about the run and the data."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._cli.invocation import invocation
from gpustab._cli.loading import Flags
from gpustab._cli.next_commands import next_command
from gpustab._cli.saved_ensemble import given_flags, is_saved_ensemble
from gpustab._drawing.projections import Plane
from gpustab._explaining.features import Features
from gpustab._files.features import as_categories
from gpustab._files.file_data import FileData
from gpustab._files.formats import read_genes
from gpustab._report.known import Known
from gpustab._report.page import Report, Run, render

# That one clustering is like another says nothing of what a cluster is.
_IS_A_CLUSTERING = re.compile("leiden|louvain|gpustab_|_snn_res|seurat_clusters", re.IGNORECASE)
_MAX_CELLS, _MAX_WORD_COLUMNS = 20_000, 30


def report_file(
    report: Report, flags: Flags, summary: Mapping[str, Any], ensemble: Any = None
) -> dict[str, bytes]:
    own, file = invocation(), flags["file"]
    name = flags["example"] or ("standard input" if file == "-" else Path(file).name)
    given = given_flags()
    if is_saved_ensemble(file):
        given = {**given, "file": None, **ensemble.source.get("flags", {})}
    elif flags["clusterer"] != "kmeans":  # The reference may have decided it.
        given["clusterer"] = flags["clusterer"]
    out = flags["out"].resolve() if flags["out"].name in ("", "..") else flags["out"]
    phrase = partial(next_command, given=given, out=out)
    run = Run(f"gpustab report on {name}", own.account, own.warnings, own.commands, summary, phrase)
    return {"report.html": render(report, run)}


def known_of(flags: Flags, dataset: FileData, plane: Plane | None) -> Known:
    """Features are in the file's own units."""
    rows = np.flatnonzero(dataset.kept)
    names = rows if dataset.ids is None else dataset.ids[rows]
    known = Known(plane, words=_words(dataset), classes=dataset.classes, item_names=names)
    if dataset.scanpy is not None:
        sample = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MAX_CELLS])
        if genes := read_genes(Path(flags["file"]), rows[sample]):
            features = Features.of(genes[0], len(sample), None)._replace(names=genes[1])
            return known._replace(features=features, feature_rows=sample)
    if (original := dataset.original) is None or flags["distances"]:
        return known
    table = original.features
    if original.levels:
        table = pd.DataFrame(table)
        for at, levels in original.levels.items():
            table[at] = _categorical(levels, table[at].to_numpy())
    features = Features.of(table, len(rows), None)._replace(names=original.feature_names)
    return known._replace(features=features)


def _words(dataset: FileData) -> Features | None:
    columns = {
        name: _categorical(*found)[dataset.kept]
        for name, column in dataset.other_columns.iloc[:, :_MAX_WORD_COLUMNS].items()
        if not _IS_A_CLUSTERING.search(str(name)) and (found := as_categories(column, ()))
    }
    return Features(pd.DataFrame(columns), list(columns)) if columns else None


def _categorical(levels: list[str], codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), pd.Index(levels))
