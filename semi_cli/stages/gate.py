"""The `gate` stage: hold a bound against the claim, and say what the verdict is worth."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from semi_cli.artifacts.run_folder import DEFAULT_RUN
from semi_cli.bounds.methods import Sampling, Settings, ceiling, methods_for
from semi_cli.bounds.power import detectable_deficit, observed_deficit, rounds_needed
from semi_cli.errors import InputError
from semi_cli.game.claim import overspent
from semi_cli.stages.bound import AttackBound, attack_bound, finite, shared_among
from semi_cli.stages.evidence import DEFAULT_CONFIDENCE, Evidence, Source, load_evidence, reversed_scores
from semi_cli.version import FORMAT_VERSION

POWER = 0.8
"""A noise deficit counts as caught if this share of audits would report it."""


@dataclass(frozen=True, kw_only=True)
class Verdict:
    format_version: int = FORMAT_VERSION
    verdict: Literal["pass", "violation", "inconclusive"]
    epsilon_lower: float
    epsilon_claimed: float | None
    """The claim for the game that was played. None if it is infinite."""
    attack: str
    method: str
    reason: str
    delta: float
    confidence: float
    seed: int = 0
    comparisons: int
    """How many bounds were tried. They share the false-alarm rate 1 − `confidence`."""
    ceiling: float
    auc: float
    n_in: int
    n_out: int
    assumes: str
    adjacency: str | None = None
    epsilon_declared: float | None = None
    declared_adjacency: str | None = None
    tightness: float | None = None
    """The bound as a share of the claim."""
    noise_deficit_caught: float | None = None
    """On a pass: the smallest share of the added noise whose lack the attack, as measured, would catch."""
    noise_deficit_caught_ideal: float | None = None
    """The same for an ideal attack."""
    notes: tuple[str, ...] = ()

    def facts(self) -> dict[str, str]:
        """Return the figures behind the verdict, worded for people."""
        claim = "∞" if self.epsilon_claimed is None else f"{self.epsilon_claimed:.4g}"
        shared = f", shared among {self.comparisons} bounds" if self.comparisons > 1 else ""
        return {
            "Lower bound": f"ε ≥ {self.epsilon_lower:.2f} ({self.attack}, {self.method})",
            "Claim": f"ε = {claim} at δ = {self.delta:g}"
            + (f" ({self.adjacency})" if self.adjacency else ""),
            "Ceiling": f"{self.ceiling:.2f} with {self.n_in:,} in and {self.n_out:,} out",
            "Confidence": f"{self.confidence:g}{shared}",
            "Assumes": self.assumes,
        }


def default_method(one_run: bool, sampling: Sampling | None) -> str:
    """Return the method that the gate uses unless told otherwise. It depends on no score."""
    return "one-run-fdp" if one_run else "accountant" if sampling else "cp"


def gate(
    source: Source = DEFAULT_RUN,
    attacks: Iterable[str] | str = (),
    methods: Iterable[str] | str = (),
    *,
    epsilon: float | None = None,
    delta: float | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    seed: int = 0,
) -> Verdict:
    """Test the claim of a run, or the claim `epsilon`. A run keeps the result in `verdict.json`.

    If the claim is true, the verdict is `violation` with a probability of at most 1 − `confidence`. One
    attack and one method are fixed before any score is seen; naming several pays the union bound.
    """
    evidence = load_evidence(source, attacks, one=True)
    settings = evidence.settings(delta, confidence, seed)
    claim = _claim(evidence, epsilon, settings.delta)
    chosen = evidence.methods(methods) or [default_method(evidence.one_run, evidence.sampling)]
    comparisons = len(chosen) * len(evidence.scores)
    each = shared_among(settings, comparisons)
    rows = [attack_bound(name, method, s, each) for name, s in evidence.scores.items() for method in chosen]
    best = max(
        rows, key=lambda r: (r.epsilon_lower > claim, not _blind(r, evidence, claim, each), r.epsilon_lower)
    )
    verdict = Verdict(
        verdict="pass",
        epsilon_lower=best.epsilon_lower,
        epsilon_claimed=finite(claim),
        attack=best.attack,
        method=best.method,
        reason="",
        delta=settings.delta,
        confidence=confidence,
        seed=seed,
        comparisons=comparisons,
        ceiling=best.ceiling,
        auc=best.auc,
        n_in=best.n_in,
        n_out=best.n_out,
        assumes=best.assumes,
        tightness=best.epsilon_lower / claim if 0 < claim < math.inf else None,
        notes=evidence.notes,
    )
    if best.epsilon_lower > claim:
        reason = (
            f"The audit shows ε ≥ {best.epsilon_lower:.2f} at confidence {confidence:g}, "
            f"above the claimed {claim:.4g}."
        )
        verdict = replace(verdict, verdict="violation", reason=reason)
    elif reason := _misdeclared(evidence, epsilon, settings.delta):
        verdict = replace(verdict, verdict="violation", reason=reason)
    elif reason := _blind(best, evidence, claim, each):
        verdict = replace(verdict, verdict="inconclusive", reason=reason)
    else:
        verdict = _explain_pass(verdict, evidence, claim, each)
    verdict = _with_adjacency(verdict, evidence, overridden=epsilon is not None)
    if evidence.folder:
        evidence.folder.write_result("verdict.json", verdict)
    return verdict


def check_claim(epsilon: float | None) -> None:
    """Refuse a claim that is negative or NaN."""
    if epsilon is not None and not epsilon >= 0:
        raise InputError(f"--epsilon is {epsilon}, but a claim must be 0 or more.")


def _claim(evidence: Evidence, epsilon: float | None, delta: float) -> float:
    check_claim(epsilon)
    if epsilon is not None:
        return epsilon
    terms = evidence.record.accounting if evidence.record else None
    if terms is None or terms.epsilon_declared is None:
        raise InputError("These scores come with no claim to test. Give one with --epsilon.")
    if (claim := terms.claim_at(delta)) is None:
        raise InputError(
            f"The run claims ε = {terms.epsilon_declared:g} at δ = {terms.delta:g} for one record under "
            f"{terms.declared_adjacency}. With no DP-SGD accounting, that gives no claim for this game and "
            "δ. Give one with --epsilon."
        )
    return claim


def _misdeclared(evidence: Evidence, epsilon: float | None, delta: float) -> str:
    """Return how the declared training already spends more than the claim, if it does."""
    if evidence.record is None:
        return ""
    terms = evidence.record.accounting
    spent, claim, adjacency = terms.epsilon_accounted, terms.epsilon_declared, terms.declared_adjacency
    if epsilon is not None:
        spent, claim, adjacency = terms.spent_at(delta), epsilon, terms.adjacency
    if not overspent(spent, claim):
        return ""
    return (
        f"The declared noise multiplier {terms.noise_multiplier:.4g}, sample rate {terms.sample_rate:.4g} "
        f"and {terms.steps} steps already account to ε = {spent:.4g} ({adjacency}), "
        f"above the claimed {claim:.4g}."
    )


def _blind(row: AttackBound, evidence: Evidence, claim: float, settings: Settings) -> str:
    """Return why this bound could not have shown a violation, and what would mend that; or nothing."""
    scores = evidence.scores[row.attack]
    audited = scores.score[~scores.calibration]
    outcome = evidence.record.outcome if evidence.record else None
    if outcome and not outcome.moved:
        return (
            "The snapshots did not move in the canary's phase, so there was nothing to attack. "
            "Check that the trainer updates the model that it is given, in place."
        )
    if outcome and outcome.utility and outcome.utility.diverged:
        return (
            f"The model diverged: its held-out loss went from {outcome.utility.loss[0]:.3g} to "
            f"{outcome.utility.loss[-1]:.3g}, so its gradients say little. Lower the learning rate."
        )
    if (audited == audited[0]).all():
        return (
            "All scores are equal, so the attack saw nothing. Check the scores, or use a canary "
            "whose gradient and loss are not zero (canary.kind: crafted)."
        )
    if math.isinf(claim):
        return "The claim is ε = ∞, which no audit can refute. Give a finite claim with --epsilon."
    if row.ceiling <= claim:
        return (
            f"Even perfectly separated scores would give only ε ≥ {row.ceiling:.2f} by {row.method} at these "
            f"counts, which is not above the claimed {claim:.4g}. {_remedy(row, evidence, claim, settings)}"
        )
    if reversed_scores(scores):
        return (
            f"Members rank below the others (AUC {row.auc:.3f}), so the scores leak in the direction that "
            "was not tested. Check the membership labels and the snapshots' order, or --lower-is-member."
        )
    return ""


def _remedy(row: AttackBound, evidence: Evidence, claim: float, settings: Settings) -> str:
    needed = rounds_needed(row.method, 1.0, claim, settings)
    unit = "canaries" if evidence.one_run else "rounds"
    mends = [f"at least {needed:,} {unit}" if needed else f"far more {unit}"]
    mends += [
        f"--method {other}"
        for other in methods_for(evidence.one_run, evidence.sampling)
        if ceiling(other, row.n_in, row.n_out, settings) > claim
    ]
    return f"To make it conclusive, use {' or '.join(mends)}."


def _explain_pass(verdict: Verdict, evidence: Evidence, claim: float, settings: Settings) -> Verdict:
    method = verdict.method
    ideal = detectable_deficit(method, verdict.n_in, verdict.n_out, claim, settings, POWER)
    caught = observed_deficit(method, evidence.scores[verdict.attack], claim, settings, POWER)
    if caught is not None:
        reach = (
            f"Had the training added about {caught:.0%} less noise than it did, this audit would have caught "
            f"it {POWER:.0%} of the time."
        )
    else:
        best = (
            f"an ideal one would catch a noise deficit of {ideal:.0%}"
            if ideal
            else "more rounds are needed too"
        )
        reach = f"As measured, this attack is too weak to be sure of catching even missing noise; {best}."
    reason = (
        f"No violation found: the audit shows ε ≥ {verdict.epsilon_lower:.2f}, "
        f"{verdict.tightness or 0:.0%} of the claimed {claim:.4g}. {reach} A pass is no proof of privacy."
    )
    notes, record = verdict.notes, evidence.record
    if record and (record.imported or any(key.startswith("trainer.") for key in record.fingerprints)):
        notes += ("Momentum and Adam can hide a noise deficit. If you use them, audit with plain SGD too.",)
    return replace(
        verdict, reason=reason, noise_deficit_caught=caught, noise_deficit_caught_ideal=ideal, notes=notes
    )


def _with_adjacency(verdict: Verdict, evidence: Evidence, overridden: bool) -> Verdict:
    """Add the declared claim, and say so where it is not the one that was tested."""
    if evidence.record is None:
        return verdict
    terms, notes = evidence.record.accounting, verdict.notes
    declared, claim = finite(terms.epsilon_declared), verdict.epsilon_claimed
    if not overridden and declared is not None and claim is not None and declared != claim:
        notes += (
            f"The declared ε = {declared:.4g} ({terms.declared_adjacency}, one record, δ = {terms.delta:g}) "
            f"is ε = {claim:.4g} for the game that was played ({terms.adjacency}, δ = {verdict.delta:g}).",
        )
    return replace(
        verdict,
        adjacency=terms.adjacency,
        epsilon_declared=declared,
        declared_adjacency=terms.declared_adjacency,
        notes=notes,
    )
