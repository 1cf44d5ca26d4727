"""``gpustab vote``."""

import click
import numpy as np
import pandas as pd

from gpustab._cli import fit_options, loading
from gpustab._cli.invocation import Flags
from gpustab._cli.results import choice, output, saved_ensemble, saved_model
from gpustab._cli.results.folder import Content
from gpustab._cli.scheduler import connected
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.job import USUAL_REPLICATES
from gpustab._model.from_fit import Outcome
from gpustab._utils.threads import count_threads
from gpustab._voting.findings import purity_of
from gpustab._voting.streaming import fit_and_vote
from gpustab._voting.votes import check_voting, vote

# Beyond this many labels, --out keeps no ensemble, so that voting needs only O(nk) memory.
_MAX_KEPT_LABELS = 2**28


def run(flags: Flags) -> None:
    voting = {"matching": flags.matching, "predict": flags.predict, "tol": flags.tol}
    check_voting(flags.matching, flags.tol)
    is_saved = saved_ensemble.is_saved_ensemble(flags.file)
    saved_model.check_asked(flags, not is_saved)
    given_names = loading.names_given(flags)
    ensemble: Ensemble | None = None
    loaded = job = selection = None
    if is_saved and (flags.scheduler or flags.backend != "auto"):
        raise click.UsageError(
            "--scheduler and --backend do not apply to the votes of a saved ensemble."
        )
    if is_saved:
        ensemble, origin = saved_ensemble.load_saved(flags)
        output.begin(flags, origin.account, ["items.csv", "ensemble.npz"])
    else:
        loaded = loading.load(flags, [fit_options.clusterer_of(flags)])
        origin = saved_ensemble.origin_of(flags, loaded)
        has_room = (flags.replicates or USUAL_REPLICATES) * loaded.data.n_items <= _MAX_KEPT_LABELS
        keeps = flags.checkpoint or (flags.out and flags.predict and flags.tol is None and has_room)
        output.begin(
            flags, origin.account, ["items.csv", "model.npz", *(["ensemble.npz"] if keeps else [])]
        )
        with connected(flags.scheduler) as client:
            job, selection = fit_options.plan(flags, loaded.data, client, flags.predict)
            if selection and choice.finds_nothing(flags, selection):
                choice.finish_without_clusters(flags, loaded, origin, selection)
                return
            flags = fit_options.with_segments(flags, selection)
            if keeps:
                ensemble = fit_job(job)
            else:
                votes, replicates = fit_and_vote(job, flags.matching, flags.tol)
    if ensemble is not None:
        votes = vote(ensemble, **voting, random_state=ensemble.provenance.seed or 0)
        replicates = ensemble.replicates
    if given_names:
        votes.rename(given_names)
        if ensemble is not None:
            ensemble.cluster_names = np.array(votes.shown_names[: ensemble.n_clusters], object)
    findings = votes.findings(origin.classes)
    names = "n_replicates", "cic", "information", "uncertainty", "degenerate"
    summary = output.data_summary(origin) | {"cluster_sizes": findings.table["size"].tolist()}
    summary |= {name: getattr(votes, name) for name in names} | voting | votes.provenance.settings()
    if votes.cluster_names is not None:
        summary["cluster_names"] = [str(name) for name in votes.cluster_names]
    if origin.classes is not None:
        summary["purity"] = purity_of(votes, origin.classes)
    lines = findings.lines() + output.what_points_reveal(flags, origin)
    origin = choice.with_answer(selection, origin, summary, lines)

    def files() -> dict[str, Content]:
        from gpustab._cli.results.report_file import item_data, report_file
        from gpustab._report.of_votes import report_of_votes

        items = votes.items()
        if votes.cluster_names is not None:
            items["cluster_name"] = pd.Categorical(
                np.array([*votes.shown_names, None])[votes.labels]
            )
        report = report_of_votes(votes, item_data(flags, origin, loaded), count_threads(flags.jobs))
        outcome = Outcome.of_votes(votes, replicates)
        return {
            **report_file(report, votes, flags, origin, summary),
            "items.csv": output.items_csv(items, origin),
            **saved_ensemble.ensemble_file(flags, ensemble, origin),
            **(saved_model.model_file(flags, job, outcome, lines) if job else {}),
            **(saved_model.carried_over(flags, ensemble) if is_saved and ensemble else {}),
        }

    output.finish(flags, summary, lines, files)
