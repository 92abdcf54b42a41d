import re

import numpy as np
from helpers import ROOT

import ssa


def test_the_page_runs_on_public_names(capsys):
    page = (ROOT / "book/extending.md").read_text("utf-8")
    code, names = "".join(re.findall("```python(.*?)```", page, re.S)), {}
    assert not re.search(r"\._[a-z]", code)
    exec(code, names)
    result = names["result"]
    assert "wary" in capsys.readouterr().out
    assert result["wary"].any_violation().upper < result["mean"].any_violation().lower
    assert np.abs(np.diff(result["wary"].controls, axis=1)).max() <= 0.2 + 1e-12
    problem, belief = names["problem"], names["belief"]
    samples = ssa.ParticleSelector(problem, candidates="widened").roll_out(belief, rng=0)
    (row,) = np.flatnonzero(samples.candidates == names["choice"].state)
    ever = samples.violated.any(axis=(2, 3)).mean(axis=1)
    assert ever[row] <= 0.03 < ever[samples.cost.mean(axis=1).argmin()]
