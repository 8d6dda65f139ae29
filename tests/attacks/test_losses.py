import numpy as np
import pytest
from scipy.special import logit
from scipy.stats import norm

from semi_cli import InputError
from semi_cli.attacks.losses import Shadows, lira
from semi_cli.attacks.table import ATTACKS, View

SECOND = np.array([[False, True, False]])


def apply(attack, values, phases=SECOND):
    return ATTACKS[attack].score(View(np.array([values], dtype=float), phases))[0]


@pytest.mark.parametrize(
    ("attack", "expected"),
    [
        ("loss-diff", 2),
        ("loss-ratio", 2),
        ("delta-diff", 4),
        ("delta-ratio", 4),
        ("back-front-diff", 7.5),
        ("back-front-ratio", 16),
    ],
)
def test_scores_by_hand(attack, expected):
    assert apply(attack, [8, 4, 2, 0.5]) == pytest.approx(expected)


def test_phases_are_combined_by_sum_maximum_or_mixture():
    ratios = np.log([2, 3, 7])
    assert apply("sgd", ratios, np.array([[True, True, False]])) == pytest.approx(np.log(6))
    assert apply("sgd-max", ratios) == pytest.approx(np.log(7))
    assert apply("sgd-unif", ratios) == pytest.approx(np.log(4))


def test_a_loss_of_zero_keeps_the_order_of_ratios():
    ratios = [apply("loss-ratio", [1, *pair, 1]) for pair in [(0, 1), (0, 0), (1, 1e-9), (1, 0)]]
    assert np.isfinite(ratios).all()
    assert ratios == sorted(ratios)
    assert ratios[1] == 1


def test_a_negative_loss_has_no_ratio():
    with pytest.raises(InputError, match="negative"):
        apply("loss-ratio", [1, -1, 1, 1])


def test_lira_is_the_ratio_of_two_fitted_gaussians():
    rng = np.random.default_rng(0)
    member, shadows, losses = np.arange(40) < 15, rng.gamma(2, size=(40, 2)), rng.gamma(2, size=(5, 2))
    known, values = (logit(np.exp(-table[:, -1])) for table in (shadows, losses))
    inside, outside = (norm(known[s].mean(), known[s].std(ddof=1)).logpdf(values) for s in (member, ~member))
    np.testing.assert_allclose(lira(losses, Shadows(shadows, member)), inside - outside)
