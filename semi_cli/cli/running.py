"""The commands that come before any bound: plan, train-phases and score."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from semi_cli.cli import options as o
from semi_cli.cli.console import (
    duration,
    number,
    print_facts,
    print_json,
    print_notes,
    print_table,
    print_text,
    working,
)
from semi_cli.version import FORMAT_VERSION

if TYPE_CHECKING:
    from semi_cli.game.claim import Accounting
    from semi_cli.stages.candidates import Ranking
    from semi_cli.stages.train import Trained


def plan(
    config: o.ConfigFile = None,
    overrides: o.Overrides = None,
    deficit: Annotated[float, Option(help="The share of missing noise that the audit should catch.")] = 0.1,
    confidence: o.Confidence = 0.98,
    device: o.Device = "auto",
    workers: o.Workers = None,
    json: o.Json = False,
) -> None:
    """Show an audit's noise, time, disk and power, before any training.

    \b
    Examples:
      semi plan
      semi plan config.yaml --deficit 0.05 --set game.mode=isolated
    """
    from semi_cli.config.loading import load_config

    settings = load_config(config, overrides or ())
    with working() as progress:
        from semi_cli.game.execution import Execution
        from semi_cli.stages.plan import plan

        execution = Execution(device, workers=workers)
        result = plan(
            settings, deficit=deficit, confidence=confidence, execution=execution, progress=progress
        )
    if json:
        return print_json(result)
    unit = "canaries" if result.mode == "one-run" else "rounds"
    size = f"{result.rounds:,} rounds and {result.calibration_rounds:,} for calibration"
    print_facts(
        {"Game": f"{result.mode}, " + (f"{result.canaries:,} canaries" if result.mode == "one-run" else size)}
        | accounting_facts(result.accounting)
        | {"Time": f"about {duration(result.seconds)} to play", "Disk": f"{result.disk_bytes / 1e6:,.1f} MB"}
    )
    print_text("")
    print_table(
        ("method", "ceiling", "can refute", "catches noise short by", f"{unit} to catch {deficit:.0%}"),
        (
            (
                row.method + " (gate)" * (row.method == result.gate_method),
                number(row.ceiling),
                "yes" if row.conclusive else "no",
                number(row.noise_deficit_caught, ".0%"),
                number(row.rounds_needed, ","),
            )
            for row in result.methods
        ),
    )
    if result.closed_forms:
        print_text("")
        print_table(
            ("attack", "threshold", "α", "β", "power"),
            (
                (f.attack, *(number(v, ".4f") for v in (f.threshold, f.alpha, f.beta, f.power)))
                for f in result.closed_forms
            ),
        )
    return print_notes(
        ["Catching means 4 audits in 5, with an ideal attack. A dash means out of reach.", *result.notes]
    )


def train_phases(
    config: o.ConfigFile = None,
    run: o.Run = o.DEFAULT_RUN,
    overrides: o.Overrides = None,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    backend: o.Backend = "local",
    workers: o.Workers = None,
    address: o.Address = None,
    json: o.Json = False,
) -> None:
    """Play the rounds and store their snapshots.

    The same command again resumes an interrupted run, and a larger game.rounds extends one.

    \b
    Examples:
      semi train-phases
      semi train-phases config.yaml --run runs/a --set privacy.epsilon=4
    """
    from semi_cli.config.loading import load_config

    settings = load_config(config, overrides or ())
    with working() as progress:
        from semi_cli.game.execution import Execution
        from semi_cli.stages.train import train_phases

        execution = Execution(device, backend, workers, address)
        result = train_phases(settings, run, overwrite=overwrite, execution=execution, progress=progress)
    if json:
        shown = {"mode", "rounds", "calibration_rounds", "accounting", "notes"}
        played = {"run": result.run, "rounds_played": result.rounds_played, "seconds": result.seconds}
        return print_json(
            {"format_version": FORMAT_VERSION} | played | result.record.model_dump(include=shown)
        )
    print_trained(result)
    return print_notes(result.record.notes)


def score(
    attacks: o.Attacks = None,
    run: o.Run = o.DEFAULT_RUN,
    layers: o.Layers = None,
    candidates: Annotated[
        Path | None,
        Option(metavar="FILE", help="Rank these records against a single sequence. No ε follows."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=PATH", help="Where data.path, data.folder or model.factory now is."),
    ] = None,
    device: o.Device = "auto",
    json: o.Json = False,
) -> None:
    """Score the stored rounds, by default with the strongest attack that fits.

    \b
    White box:  sgd, sgd-max, sgd-unif
    Black box:  loss-diff, loss-ratio, delta-diff, delta-ratio, back-front-diff, back-front-ratio, lira
    Mean:       star, max, unif, final

    \b
    Examples:
      semi score --attack sgd --attack loss-diff
      semi score --attack all --layers head
      semi score --candidates records.csv
    """
    if candidates is not None:
        with working() as progress:
            from semi_cli.stages.candidates import score_candidates

            ranking = score_candidates(
                candidates,
                run,
                attacks or (),
                layers=layers or (),
                device=device,
                locations=overrides or (),
                progress=progress,
            )
        return print_json(ranking) if json else _print_ranking(ranking)
    with working() as progress:
        from semi_cli.stages.score import score

        rows = score(
            run,
            attacks or (),
            layers=layers or (),
            device=device,
            locations=overrides or (),
            progress=progress,
        )
    if json:
        return print_json({"format_version": FORMAT_VERSION, "run": run, "scores": rows})
    return print_table(
        ("attack", "in", "out", "AUC", "separation"),
        ((r.attack, f"{r.n_in:,}", f"{r.n_out:,}", number(r.auc, ".3f"), number(r.separation)) for r in rows),
    )


def _print_ranking(ranking: "Ranking") -> None:
    print_text(f"Candidates by {ranking.attack}, the likeliest member first.")
    ranked = sorted(ranking.candidates, key=lambda row: -row.score)
    print_table(
        ("record", "label", "score", "likeliest phase"),
        ((str(row.record), row.label, number(row.score, ".4g"), str(row.phase)) for row in ranked),
        labels=2,
    )
    print_notes(ranking.notes)


def print_trained(result: "Trained") -> None:
    """Print what a run holds."""
    record = result.record
    total = record.rounds + record.calibration_rounds
    played = f"{result.rounds_played:,} of {total:,} played now, in {duration(result.seconds)}"
    facts = {
        "Run": f"{result.run} ({record.mode})",
        "Rounds": played if result.rounds_played else f"all {total:,} were already stored",
    }
    facts |= accounting_facts(record.accounting)
    if record.outcome and record.outcome.utility and record.outcome.utility.accuracy:
        facts["Accuracy"] = f"{record.outcome.utility.accuracy[-1]:.1%} on held-out records"
    print_facts(facts)


def accounting_facts(terms: "Accounting") -> dict[str, str]:
    """Describe the claim, and the training that backs it."""
    facts = {}
    if terms.epsilon_declared == math.inf:
        facts["Claim"] = "ε = ∞"
    elif terms.epsilon_declared is not None:
        facts["Claim"] = (
            f"ε = {terms.epsilon_declared:.4g} at δ = {terms.delta:g} ({terms.declared_adjacency})"
        )
    if terms.epsilon_claimed not in (None, terms.epsilon_declared):
        group = f", {terms.insertions} records" * (terms.insertions > 1)
        facts["Claim as played"] = f"ε = {terms.epsilon_claimed:.4g} ({terms.adjacency}{group})"
    if terms.noise_multiplier is not None:
        facts["Noise multiplier"] = f"{terms.noise_multiplier:.4f}"
    if terms.sampling is not None:
        records = f" of {terms.records_per_phase:,} records" if terms.records_per_phase else ""
        facts["Each phase"] = f"{terms.steps:,} steps at sample rate {terms.sample_rate:.4g}{records}"
    return facts


COMMANDS: o.Commands = {"plan": plan, "train-phases": train_phases, "score": score}
