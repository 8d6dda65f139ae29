"""The commands that bound ε and judge a claim: bound, gate and audit."""

from pathlib import Path
from typing import TYPE_CHECKING

from semi_cli.adjacency import Adjacency
from semi_cli.cli import options as o
from semi_cli.cli.console import (
    Finding,
    number,
    print_facts,
    print_json,
    print_notes,
    print_table,
    print_text,
    working,
)
from semi_cli.cli.running import print_trained
from semi_cli.errors import InputError
from semi_cli.files.strict_json import plain

if TYPE_CHECKING:
    from semi_cli.stages.bound import Bounds
    from semi_cli.stages.evidence import Source
    from semi_cli.stages.verdict import Verdict

_OUTCOMES = {"pass": (0, "bold green"), "violation": (1, "bold red"), "inconclusive": (3, "bold yellow")}


def bound(
    run: o.Run = o.DEFAULT_RUN,
    attacks: o.Attacks = None,
    methods: o.Methods = None,
    delta: o.Delta = None,
    confidence: o.Confidence = 0.98,
    seed: o.Seed = 0,
    scores: o.ScoresFile = None,
    lower_is_member: o.LowerIsMember = False,
    sample_rate: o.SampleRate = None,
    steps: o.Steps = None,
    replaced: o.Replaced = False,
    json: o.Json = False,
) -> None:
    """Give lower bounds on ε for the scored attacks, by cp unless told otherwise.

    \b
    Examples:
      semi bound --delta 1e-4
      semi bound --method cp --method accountant --json
      semi bound --scores final-losses.csv --lower-is-member
    """
    from semi_cli.stages.bound import bound

    source = _source(run, scores, lower_is_member, sample_rate, steps, replaced)
    result = bound(source, attacks or (), methods or (), delta=delta, confidence=confidence, seed=seed)
    if json:
        return print_json(result)
    _print_bounds(result)
    assumptions = dict.fromkeys(f"{row.method}: {row.assumes}" for row in result.bounds)
    return print_notes([*assumptions, *result.notes])


def gate(
    run: o.Run = o.DEFAULT_RUN,
    epsilon: o.Epsilon = None,
    attacks: o.Attacks = None,
    methods: o.Methods = None,
    delta: o.Delta = None,
    confidence: o.Confidence = 0.98,
    seed: o.Seed = 0,
    scores: o.ScoresFile = None,
    lower_is_member: o.LowerIsMember = False,
    sample_rate: o.SampleRate = None,
    steps: o.Steps = None,
    replaced: o.Replaced = False,
    junit: o.Junit = None,
    markdown: o.Markdown = None,
    json: o.Json = False,
) -> None:
    """Hold a bound against the claimed ε: exit 0 pass, 1 violation, 3 inconclusive.

    It uses the strongest scored attack, and accountant where the run has DP-SGD accounting, else cp. Naming
    several attacks or methods pays the union bound.

    \b
    Examples:
      semi gate --junit audit.xml --markdown summary.md
      semi gate --scores scores.csv --epsilon 2
    """
    from semi_cli.stages.gate import gate

    source = _source(run, scores, lower_is_member, sample_rate, steps, replaced)
    verdict = gate(
        source, attacks or (), methods or (), epsilon=epsilon, delta=delta, confidence=confidence, seed=seed
    )
    _conclude(verdict, junit, markdown, json, {})


def audit(
    config: o.ConfigFile = None,
    run: o.Run = o.DEFAULT_RUN,
    overrides: o.Overrides = None,
    overwrite: o.Overwrite = False,
    epsilon: o.Epsilon = None,
    attacks: o.Attacks = None,
    methods: o.Methods = None,
    delta: o.Delta = None,
    confidence: o.Confidence = 0.98,
    seed: o.Seed = 0,
    layers: o.Layers = None,
    device: o.Device = "auto",
    backend: o.Backend = "local",
    workers: o.Workers = None,
    address: o.Address = None,
    junit: o.Junit = None,
    markdown: o.Markdown = None,
    json: o.Json = False,
) -> None:
    """Train, score, bound, report and gate in one call. Exits as gate does.

    Every attack that fits is shown, and the verdict rests on the strongest alone. With --attack, only
    those are scored, and the verdict rests on all of them.

    \b
    Examples:
      semi audit
      semi audit config.yaml --overwrite --junit audit.xml
    """
    from semi_cli.config.loading import load_config

    settings = load_config(config, overrides or ())
    with working() as progress:
        from semi_cli.game.execution import Execution
        from semi_cli.stages.audit import audit

        result = audit(
            settings,
            run,
            attacks or (),
            methods or (),
            epsilon=epsilon,
            delta=delta,
            confidence=confidence,
            seed=seed,
            layers=layers or (),
            overwrite=overwrite,
            execution=Execution(device, backend, workers, address),
            progress=progress,
        )
    if not json:
        print_trained(result.trained)
        print_text("")
        _print_bounds(result.bounds)
        print_text("")
    _conclude(result.verdict, junit, markdown, json, {"report": str(result.report)})


def _source(
    run: Path, scores: Path | None, lower: bool, sample_rate: float | None, steps: int | None, replaced: bool
) -> "Source":
    from semi_cli.bounds.settings import Sampling
    from semi_cli.stages.evidence import ScoreTable

    described = sample_rate is not None or steps is not None or replaced
    if scores is None:
        if lower or described:
            raise InputError(
                "--lower-is-member, --sample-rate, --steps and --replaced describe a table. Add --scores."
            )
        return run
    if run != o.DEFAULT_RUN:
        raise InputError("Give --run or --scores, not both.")
    if not described:
        return ScoreTable(scores, lower)
    if sample_rate is None or steps is None:
        raise InputError("Give both --sample-rate and --steps, or neither.")
    return ScoreTable(
        scores, lower, Sampling(sample_rate, steps, Adjacency.REPLACE if replaced else Adjacency.ADD_REMOVE)
    )


def _print_bounds(result: "Bounds") -> None:
    claim = "" if result.epsilon_claimed is None else f" The claim is ε = {result.epsilon_claimed:.4g}."
    print_text(f"Lower bounds on ε at δ = {result.delta:g}, each at confidence {result.confidence:g}.{claim}")
    print_table(
        ("attack", "method", "ε ≥", "ceiling", "AUC", "TPR@1%", "TPR@0.1%", "in", "out"),
        (
            (
                row.attack,
                row.method,
                number(row.epsilon_lower),
                number(row.ceiling),
                number(row.auc, ".3f"),
                # With too few non-members, such a rate of false positives cannot be told from none.
                *(
                    number(tpr if row.n_out * float(fpr) >= 0.5 else None, ".3f")
                    for fpr, tpr in row.tpr_at_fpr.items()
                ),
                str(row.n_in),
                str(row.n_out),
            )
            for row in result.bounds
        ),
        labels=2,
    )


def _conclude(
    verdict: "Verdict", junit: Path | None, markdown: Path | None, json: bool, files: dict[str, str]
) -> None:
    from semi_cli.files.atomic import write_output
    from semi_cli.report import ci

    for path, render in ((junit, ci.junit), (markdown, ci.markdown)):
        if path is not None:
            write_output(path, render(verdict.verdict, verdict.reason, verdict.facts(), verdict.notes))
    code, style = _OUTCOMES[verdict.verdict]
    if json:
        print_json(plain(verdict) | files)
    else:
        print_text(verdict.verdict.upper(), style)
        print_text(verdict.reason + "\n")
        print_facts(verdict.facts() | {name.capitalize(): path for name, path in files.items()})
        print_notes(verdict.notes)
    if code:
        raise Finding(code)


COMMANDS: o.Commands = {"audit": audit, "bound": bound, "gate": gate}
