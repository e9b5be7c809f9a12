import numpy as np

from gpialignd.plots.run import draw_run


def test_every_view_and_the_convergence_have_axes_of_their_own():
    step = {
        "kind": "measure",
        "sequence": "stop",
        "purpose": "initial",
        "residual": 1,
        "sigma": 0.1,
    }
    run = {"sequence": "stop", "state": "succeeded", "simulated": True, "steps": [step]}
    run["alignments"] = [{"name": "stop", "tolerance": 0.25, "unit": "%"}]
    views = {view: (np.eye(20), []) for view in ("unpoked", "poked", "unmasked")}
    figure = draw_run(run, {"stop": views})
    assert [len(axes.images) for axes in figure.axes] == [1, 1, 1, 0]
    assert figure.axes[-1].get_xlabel() == "correction"
