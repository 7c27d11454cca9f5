import math
import statistics

import pytest
from scipy.integrate import solve_ivp

from bci_apps.pendulum import GRAVITY, PUSH, Dynamics
from benchmarks.closed_loop import random_attempts_s


@pytest.mark.parametrize("push", [-1, 0, 1])
def test_it_falls_when_an_ode_solver_says(push):
    dynamics = Dynamics(0)

    def slope(time_s, state):
        return state[1], GRAVITY * math.sin(state[0]) + PUSH * push * math.cos(state[0])

    def lies_flat(time_s, state):
        return abs(state[0]) - math.pi / 2

    solved = solve_ivp(slope, (0, 100), [dynamics.angle, 0], events=lies_flat, rtol=1e-8)
    while (lasted_s := dynamics.step(push, 1 / 60)) is None:
        pass
    assert lasted_s == pytest.approx(solved.t_events[0][0], abs=0.05)


def test_random_commands_last_as_in_the_thesis_and_doing_nothing_is_no_better():
    attempts_s = random_attempts_s(4000)
    assert statistics.mean(attempts_s) == pytest.approx(67, abs=4)
    assert sum(lasted_s > 250 for lasted_s in attempts_s) <= 8
    assert random_attempts_s(1, [0])[0] < statistics.mean(attempts_s)
