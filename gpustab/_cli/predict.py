"""``gpustab predict``."""

from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._cli import output
from gpustab._cli.loading import Flags, dialect_of, na_values_of
from gpustab._cli.saved_model import READING_FLAGS
from gpustab._clusterers.distances import METRICS_FOR_GAPS
from gpustab._files.columns import assign_roles
from gpustab._files.file_data import FileData, Roles
from gpustab._files.formats import Part, first_bytes, read_table
from gpustab._files.transposing import transposed
from gpustab._model.model import STATUSES, Judged, Model, load_model, unseen_warning
from gpustab._model.parts import Parts
from gpustab._utils.errors import warn
from gpustab._utils.threads import count_threads

_MANY_NOVEL = 0.05


def run(flags: Flags) -> None:
    out, parts = flags["out"], load_model(flags["model_file"])._parts
    if out and out.resolve() == flags["model_file"].resolve().parent:
        raise click.UsageError(
            "--out would replace the results beside the model. Name another folder."
        )
    # Flags that are left out are as they were for the first file.
    reading = dict(parts.recipe.reading) | {
        key: own for key, own in flags.items() if own is not None
    }
    model = Model(parts._replace(recipe=parts.recipe._replace(reading=reading)))
    dataset, account = _load(flags, reading, parts)
    output.begin({**flags, "checkpoint": None}, account, saves_ensemble=False)
    unseen = parts.recipe.columns.unseen(dataset.features)
    for message in dataset.warnings + [unseen_warning(unseen)] * bool(unseen):
        warn(message)
    judged = model._judge(dataset.features, flags["jobs"])
    table, summary = _comparison(parts, judged)
    summary |= {"unseen_categories": unseen, "dropped_rows": np.count_nonzero(~dataset.kept)}
    lines = ["", *output.table_lines(table), "", *_findings(table, summary)]
    output.finish(
        flags,
        summary | parts.settings,
        lines,
        lambda: {"items.csv": output.items_csv(model._table(judged, None), dataset)},
    )


def _load(flags: Flags, reading: Flags, parts: Parts) -> tuple[FileData, list[str]]:
    recipe, notes, start = parts.recipe, list[str](), first_bytes(flags["file"])
    reading = {**dict.fromkeys((*READING_FLAGS, "id", "missing", "distances")), **reading}
    # The new file may be of another format, which has no such part.
    part = Part(
        reading["sheet"] if start.startswith(b"PK") else flags["sheet"],
        reading["obsm"] if start.startswith(b"\x89HDF") else flags["obsm"],
    )
    known = recipe.columns._replace(na_values=[*recipe.columns.na_values, *na_values_of(flags)])
    as_text = [known.names[at][0] for at in known.levels] + [reading["id"]] * bool(reading["id"])
    n_threads = count_threads(flags["jobs"])
    table = read_table(flags["file"], dialect_of(reading), part, as_text, notes, n_threads)
    there = {str(name).casefold() for name in table.cells.columns}
    missing = reading["missing"] if reading["missing"] in ("drop", "median") else "error"
    if missing == "median" and recipe.medians is None and flags["missing"]:
        raise click.UsageError(
            "This model holds no medians. Fill the gaps in, or pass --missing drop."
        )
    if missing == "error" and parts.held and parts.held.space.metric in METRICS_FOR_GAPS:
        missing = "keep"
    roles = Roles(
        id=reading["id"] if flags["id"] or str(reading["id"]).casefold() in there else None,
        exclude=[name for name in reading.get("exclude", ()) if name.casefold() in there],
        missing=missing,
        na_values=known.na_values,
        known=known if recipe.is_named else None,
    )
    if (reading["transpose"] or table.items_in_columns) and not (
        table.sparse is not None and table.has_ids
    ):
        table, roles = transposed(table, roles, notes)
    dataset = assign_roles(table, roles, notes)
    if (n_features := dataset.features.shape[1]) != len(known.names):
        raise ValueError(
            f"The file has {n_features:,} features, and the model needs {len(known.names):,}. It was "
            "fitted on an array, so it matches columns by position. Keep just those, in their order."
        )
    recipe.check_basis(table.scanpy)
    return dataset, [*notes, f"{dataset.features.shape[0]:,} new items, {n_features:,} features"]


def _comparison(parts: Parts, judged: Judged) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A novel row belongs to no cluster's share."""
    is_novel, n_items = judged.status == STATUSES.index("novel"), len(judged.status)
    sizes = np.bincount(judged.clusters[~is_novel] + 1, minlength=len(parts.sizes))
    table = pd.DataFrame(
        {
            "size": sizes[1:],
            "share": sizes[1:] / n_items,
            "first_share": parts.sizes[1:] / parts.sizes.sum(),
        }
    ).rename_axis("cluster")
    summary = {"n_items": n_items, "n_first_items": parts.sizes.sum(), "alpha": parts.alpha}
    summary |= {f"cluster_{name}s": column.to_numpy() for name, column in table.items()}
    summary |= {
        f"{name}_fraction": np.mean(judged.status == at) for at, name in enumerate(STATUSES)
    }
    summary["first_novel_fraction"] = parts.span.novel_share[0]
    if parts.cluster_names is not None:
        summary["cluster_names"] = [str(name) for name in parts.cluster_names]
        table.insert(0, "name", summary["cluster_names"])
    return table, summary


def _findings(table: pd.DataFrame, summary: dict[str, Any]) -> list[str]:
    core, weak, novel = (summary[f"{name}_fraction"] for name in STATUSES)
    lines = [
        f"Of the new items, {core:.1%} are core, {weak:.1%} weak and {novel:.1%} novel. "
        f"Of the first data, {summary['first_novel_fraction']:.1%} would be novel."
    ]
    if len(changes := abs(table["share"] - table["first_share"])):
        own = table.loc[cluster := changes.idxmax()]
        lines.append(
            f"The share that moved most is cluster {own.get('name', cluster)}'s, from "
            f"{own['first_share']:.1%} to {own['share']:.1%}."
        )
    if novel > summary["first_novel_fraction"] + _MANY_NOVEL:
        lines.append("Many rows are unlike the first data. Check their units, or cluster again.")
    return lines
