"""The `bound` stage: scores in, lower bounds on ε out. It does not import torch."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from semi_cli.artifacts.run_folder import DEFAULT_RUN
from semi_cli.bounds.methods import Bound, Settings, lower_bound
from semi_cli.bounds.metrics import auc, tpr_at
from semi_cli.bounds.scores import Scores
from semi_cli.stages.evidence import DEFAULT_CONFIDENCE, Source, load_evidence
from semi_cli.version import FORMAT_VERSION

LOW_FPRS = (0.01, 0.001)


@dataclass(frozen=True)
class AttackBound(Bound):
    """One method's bound on one attack's scores."""

    attack: str
    auc: float
    tpr_at_fpr: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """Each bound holds at `confidence` by itself. The largest of several does not."""

    format_version: int = FORMAT_VERSION
    delta: float
    confidence: float
    epsilon_claimed: float | None
    """The run's claim for the game that was played, at this δ. None if there is no finite one."""
    bounds: list[AttackBound]
    notes: tuple[str, ...]


def bound(
    source: Source = DEFAULT_RUN,
    attacks: Iterable[str] | str = (),
    methods: Iterable[str] | str = (),
    *,
    delta: float | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    seed: int = 0,
) -> Bounds:
    """Bound ε for each scored attack of a run, or for a `ScoreTable`. A run keeps it in `bounds.json`.

    The default method is `cp`, or `one-run` for a one-run game. `seed` breaks ties and drives simulations.
    """
    evidence = load_evidence(source, attacks)
    settings = evidence.settings(delta, confidence, seed)
    chosen = evidence.methods(methods) or evidence.methods("all")[:1]
    rows = [
        attack_bound(name, method, s, settings) for name, s in evidence.scores.items() for method in chosen
    ]
    notes = evidence.notes
    if len(rows) > 1:
        notes += (
            "Each bound holds by itself. To use the largest, pay the union bound, as `semi gate` does.",
        )
    claim = evidence.record.accounting.claim_at(settings.delta) if evidence.record else None
    result = Bounds(
        delta=settings.delta, confidence=confidence, epsilon_claimed=finite(claim), bounds=rows, notes=notes
    )
    if evidence.folder:
        evidence.folder.write_result("bounds.json", result)
    return result


def attack_bound(attack: str, method: str, scores: Scores, settings: Settings) -> AttackBound:
    """Return a bound with the attack's AUC and its TPR at low FPR."""
    rates = {str(fpr): tpr_at(scores, fpr) for fpr in LOW_FPRS}
    return AttackBound(
        **vars(lower_bound(method, scores, settings)), attack=attack, auc=auc(scores), tpr_at_fpr=rates
    )


def shared_among(settings: Settings, comparisons: int) -> Settings:
    """Return the settings at which this many bounds all hold at once with the confidence of `settings`."""
    return (
        replace(settings, confidence=1 - settings.significance / comparisons) if comparisons > 1 else settings
    )


def finite(value: float | None) -> float | None:
    """Return None in place of infinity, which JSON cannot hold."""
    return None if value == float("inf") else value
