"""`summary` says when a factor's reference level is rare."""

import numpy as np
import pytest

import rwsjax as rws


@pytest.mark.parametrize(
    ("right", "rare"),
    [
        ("g", True),
        ("x + x:g", True),
        ("C(g, reference='b')", False),
        ("0 + g", False),
        ("re(g)", False),
        ("I(g != 'a')", False),
    ],
)
def test_a_rare_reference(rng, right, rare):
    g = np.repeat(list("cbad"), [300, 500, 10, 190])
    state = rws.fit(
        f"y ~ {right}", {"g": g, "x": rng.normal(size=1000), "y": rng.normal(size=1000)}
    )
    lines = [line for line in rws.summary(state).splitlines() if "rare reference" in line]
    assert len(lines) == rare
    assert all("level 'a' (1% of" in line and "commonest is 'b'" in line for line in lines)
