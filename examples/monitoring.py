"""Test each batch before learning from it, and flag the batch where the stream changes."""

import numpy as np

import rwsjax as rws

rng = np.random.default_rng(0)
z = rng.normal(size=(40_000, 2))
y = z @ [1.0, -0.5] + rng.normal(size=40_000) + 0.5 * (np.arange(40_000) >= 30_000)

state = rws.parametric(rws.equations.mean(), features=2)
state, tests = rws.trace(state, rws.batches(z=z, y=y, size=200), rws.score_test)
alarms = tests.p_value < 0.01 / len(tests.p_value)
print(f"The stream changed at batch 150. First alarm: batch {np.argmax(alarms)}.")
