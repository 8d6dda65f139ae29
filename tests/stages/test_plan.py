import pytest


def test_the_plan_foretells_the_run(semi, small_run, tmp_path):
    plan = semi(
        "plan",
        "--json",
        "--set=training={phases: 3, steps_per_phase: 20}",
        "--set=game={rounds: 300, calibration_rounds: 40}",
    ).json
    verdict = semi("gate", "--json").json
    methods = {row["method"]: row for row in plan["methods"]}
    assert plan["gate_method"] == verdict["method"]
    assert [name for name, row in methods.items() if row["conclusive"]] == ["gdp", "accountant"]
    assert methods["accountant"]["noise_deficit_caught"] == pytest.approx(
        verdict["noise_deficit_caught_ideal"], abs=0.03
    )
    assert methods["accountant"]["rounds_needed"] > 300
    stored = sum(path.stat().st_size for path in (small_run / "rounds").iterdir())
    assert stored <= plan["disk_bytes"] < 1.05 * stored
    assert list(tmp_path.iterdir()) == [small_run]


def test_the_mean_mechanism_gets_its_closed_forms(semi):
    plan = semi("plan", "--json", "--set=model.name=mean", "--set=training={phases: 10, batch_size: 10}").json
    assert [form["power"] for form in plan["closed_forms"]] == pytest.approx(
        [0.2161, 0.0645, 0.0332], abs=1e-4
    )
