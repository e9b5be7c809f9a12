"""The benchmark of flawed benches judges by the truth, and can fall short."""

from hypothesis import given
from hypothesis import strategies as st

from benchmarks import flawed_benches
from benchmarks.flawed_benches import Outcome, Trial
from benchmarks.rig import Rig
from gpialign_hardware.sim import SimOptions


@given(seed=st.integers(0, 10_000))
def test_each_bench_has_two_or_three_flaws_and_is_the_same_for_both_sets_of_keys(seed):
    trial = flawed_benches.draw_trial(seed, "new")
    assert len(set(SimOptions(bench="lab", stop=trial.mask, flaws=trial.flaws).flaws)) in (2, 3)
    assert flawed_benches.draw_trial(seed, "released")[:3] == trial[:3]


def test_a_mask_that_is_out_when_a_run_has_succeeded_is_a_false_success(monkeypatch, capsys):
    def align_and_knock(rig, *arguments, align=Rig.align):
        align(rig, *arguments)
        rig.control(move={"part": "stop_x", "by": 0.05})

    monkeypatch.setattr(Rig, "align", align_and_knock)
    outcome = flawed_benches.run_trial(Trial(1, "gpi_stop", (), "released"))
    assert outcome.is_false_success
    assert 0.35 < outcome.residual < 0.65
    assert "seed 1, gpi_stop, clean: FALSE SUCCESS" in capsys.readouterr().out


def test_refusals_fall_short_only_with_a_design():
    outcomes = [Outcome(0.01, 0.01, None, False, (1, 1), 1), Outcome(3, 2, "not_found")]
    short = {
        keys: [each.name for each in flawed_benches.figures(keys, outcomes) if not each.holds]
        for keys in flawed_benches.KEYS
    }
    assert short == {"new": ["runs that succeed"], "released": []}
