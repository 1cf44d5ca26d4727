"""``gpustab predict``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from gpustab._cli.invocation import Flags
from gpustab._cli.loading import listed_values, names_given
from gpustab._cli.results import folder, output
from gpustab._cli.results.folder import Content
from gpustab._data.origin import Origin
from gpustab._data.preparation.recipe import Recipe
from gpustab._data.table import Reading, Table
from gpustab._files.formats import read_cells
from gpustab._files.reading import arranged
from gpustab._model.contents import Contents
from gpustab._model.drift import Drift
from gpustab._model.model import CORE, NOVEL, STATUSES, WEAK, load_model
from gpustab._utils.threads import count_threads

_DRIFTED = 3
_MAX_FEATURES = 100


def run(flags: Flags) -> int:
    model = load_model(flags.model_file)
    if flags.names:
        model.rename(names_given(flags))
    if flags.out and flags.out.resolve() == flags.model_file.resolve().parent:
        raise click.UsageError(
            "--out would replace the results beside the model. Name another folder."
        )
    folder.check_no_fit(flags.out)
    table = read_new_rows(flags, model.contents.recipe)
    rows = model.read(table, flags.missing)
    if not rows.kept.any():
        raise ValueError(
            "Every new row is empty, or lacks some value. Fill them in, or pass --missing median."
        )
    account = [
        *table.notes,
        *rows.notes,
        "{:,} new items, {:,} features".format(*rows.values.shape),
    ]
    output.begin(flags, [], ["items.csv"])
    judged = model.judge(rows, flags.jobs)
    drift = model.drift_of(rows, judged)
    summary = _summary(model.contents, drift, judged.status[rows.kept])
    summary |= {"unseen_categories": rows.unseen, "filled_values": rows.filled}
    summary["n_absent_features"] = len(rows.recipe.absent)
    summary["dropped_rows"] = np.count_nonzero(~rows.kept)
    core, weak, novel = (summary[f"{STATUSES[status]}_fraction"] for status in (CORE, WEAK, NOVEL))
    statuses = [f"Of the new items, {core:.1%} are core, {weak:.1%} weak and {novel:.1%} novel."]
    if n_lowered := np.count_nonzero(rows.n_unknown):
        statuses.append(
            f"{n_lowered:,} row(s) rest on filled or unknown values, and so are not core."
        )

    def files() -> dict[str, Content]:
        from gpustab._cli.results.report_file import page_file
        from gpustab._report.of_changes import report_of_drift

        report = report_of_drift(drift)
        report.findings.remarks.extend(statuses)
        items = model.tabulated(judged, rows)[rows.kept]
        return {
            **page_file(report, Path(flags.file).name, account),
            "items.csv": output.items_csv(items, Origin(rows.kept, ids=rows.item_names)),
        }

    findings = drift.findings()
    headline, *numbers = findings._replace(remarks=[]).lines()
    lines = [headline, *findings.remarks, *numbers, *statuses, *account]
    output.finish(flags, summary | model.settings, lines, files)
    return _DRIFTED if flags.fail_on_drift and drift.has_drifted else 0


def read_new_rows(flags: Flags, recipe: Recipe) -> Table:
    """As the first file was, but for the flags that are given."""
    given = {name: value for name, value in vars(flags).items() if value is not None}
    given["na_values"] = [*recipe.columns.na_values, *listed_values(flags.na_values)]
    reading = Flags(**vars(recipe.reading) | given).fill(Reading)
    words = [recipe.columns.titles[at] for at in recipe.columns.levels]
    as_written = [*words, *filter(None, [reading.id])]
    table = read_cells(flags.file, reading, as_written, count_threads(flags.jobs), given)
    is_there = str(reading.id).casefold() in map(str.casefold, table.names)
    if flags.transpose is None and table.has_ids and (table.sparse is not None or table.scanpy):
        reading = replace(reading, transpose=None)
    reading = reading if flags.id or is_there else replace(reading, id=None)
    return arranged(
        table, reading, words, recipe.columns.titles if recipe.columns.is_named else ()
    )[0]


def _summary(contents: Contents, drift: Drift, statuses: np.ndarray) -> dict[str, Any]:
    summary = {
        "has_drifted": drift.has_drifted,
        "changes": drift.changes,
        "unchecked": drift.unchecked,
    }
    drifted = drift.features[drift.features["has_drifted"].astype(bool)].head(_MAX_FEATURES)
    summary["drifted_features"] = (
        drifted.drop(columns="has_drifted").reset_index().to_dict("records")
    )
    summary |= {
        "n_items": len(statuses),
        "n_first_items": contents.sizes.sum(),
        "alpha": contents.alpha,
    }
    summary |= {
        f"cluster_{name}s": drift.clusters[name].to_numpy()
        for name in ("size", "share", "first_share")
    }
    for status in (CORE, WEAK, NOVEL):
        summary[f"{STATUSES[status]}_fraction"] = np.mean(statuses == status)
    summary |= {
        "first_novel_fraction": drift.first_novel_fraction,
        "cluster_numbers": contents.numbers,
    }
    if contents.cluster_names is not None:
        summary["cluster_names"] = [str(name) for name in contents.cluster_names]
    return summary
