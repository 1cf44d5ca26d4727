"""``gpustab vote``."""

from typing import Any

import numpy as np
import pandas as pd

from gpustab._cli import fit_options, output, saved_ensemble, saved_model
from gpustab._cli.loading import Flags, load
from gpustab._cli.scheduler import connected
from gpustab._data.labels import encode_classes
from gpustab._ensemble.ensemble import Ensemble, Replicates
from gpustab._files.file_data import FileData
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._model.making import Outcome
from gpustab._scores.coordinates import coordinates_of_job
from gpustab._scores.purity import purity
from gpustab._scores.separation import record_gaps
from gpustab._utils.threads import count_threads
from gpustab._voting.streaming import fit_and_vote
from gpustab._voting.votes import Votes, check_voting, vote

# Beyond this many labels, --out keeps no ensemble, so that voting needs only O(nk) memory.
_MAX_KEPT_LABELS = 2**28


def run(flags: Flags) -> None:
    voting = {name: flags[name] for name in ("matching", "predict", "tol")}
    check_voting(flags["matching"], flags["tol"])
    is_saved, fitted = saved_ensemble.is_saved_ensemble(flags["file"]), None
    saved_model.check_asked(flags, not is_saved)
    ensemble: Ensemble | None
    if is_saved:
        ensemble, dataset, account = saved_ensemble.load_saved(flags)
        output.begin(flags, account, saves_ensemble=True)
        votes = vote(ensemble, **voting, random_state=ensemble.settings.get("seed", 0))
    else:
        dataset, account = load(flags)
        votes, ensemble, replicates, job = _fit(flags, dataset, account, voting)
        fitted = job, Outcome.of_votes(votes, replicates)
    table = votes.summary()
    summary = output.data_summary(dataset) | {"cluster_sizes": table["size"].tolist()}
    summary |= {
        name: getattr(votes, name)
        for name in ("n_replicates", "cic", "information", "uncertainty", "degenerate")
    }
    if votes.cluster_names is not None:
        summary["cluster_names"] = [str(name) for name in votes.cluster_names]
        table.insert(0, "name", summary["cluster_names"])
    lines = output.result_lines(table, f"{votes._figures()}.", votes._basis)
    if dataset.classes is not None:
        summary["purity"] = purity(
            votes.labels, encode_classes("y", dataset.classes, len(votes.labels))
        )
        lines.append(f"Purity is {summary['purity']:.3f}.")

    summary |= voting | votes._settings

    def files() -> dict[str, output.Content]:
        from gpustab._cli.report_file import known_of, report_file
        from gpustab._report.of_votes import report_of_votes

        items = votes.items()
        if votes.cluster_names is not None:
            names = np.array([*votes._shown_names, None], object)
            items["cluster_name"] = pd.Categorical(names[votes.labels])
        report = report_of_votes(
            votes, known_of(flags, dataset, None), count_threads(flags["jobs"])
        )
        return {
            **report_file(report, flags, summary, ensemble),
            "items.csv": output.items_csv(items, dataset),
            **saved_ensemble.ensemble_file(flags, ensemble, dataset),
            **(saved_model.model_file(flags, *fitted, dataset, lines) if fitted else {}),
        }

    output.finish(flags, summary, lines, files)


def _fit(
    flags: Flags, dataset: FileData, account: list[str], voting: dict[str, Any]
) -> tuple[Votes, Ensemble | None, Replicates, Job]:
    k, m, options = (
        fit_options.n_clusters(flags),
        flags["replicates"],
        fit_options.fitting_options(flags),
    )
    fits_in_memory = m * len(dataset.features) <= _MAX_KEPT_LABELS
    is_whole = flags["predict"] and flags["tol"] is None and fits_in_memory
    keeps_ensemble = bool(flags["checkpoint"] or (flags["out"] and is_whole))
    output.begin(flags, account, ["items.csv", "model.npz"], saves_ensemble=keeps_ensemble)
    with connected(flags["scheduler"]) as client:
        job = plan_job(
            dataset.dataset(),
            Resampling(
                options["clusterer"], k, options["resampler"], m, flags["seed"], flags["predict"]
            ),
            Execution(
                flags["backend"], flags["jobs"], checkpoint=flags["checkpoint"], client=client
            ),
        )
        if keeps_ensemble:
            ensemble = fit_job(job)
            record_gaps(ensemble, coordinates_of_job(job))
            return (
                vote(ensemble, **voting, random_state=job.seed),
                ensemble,
                ensemble.replicates,
                job,
            )
        votes, replicates = fit_and_vote(job, flags["matching"], flags["tol"])
        return votes, None, replicates, job
