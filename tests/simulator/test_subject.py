"""The virtual subject's response, noise and motion, against its own ground truth."""

import numpy as np
import pytest
from scipy import integrate

from rtfmri.core.errors import UserError
from rtfmri.core.image import transform
from rtfmri.core.timeline import Event
from rtfmri.processing.preprocess.transforms import rigid_matrix
from simulator.balloon import Balloon
from simulator.paradigm import AREAS
from simulator.subject import VirtualSubject
from tests.support import of_type, run_pipeline

SMALL = {"shape": (40, 40, 20)}


def scan(subject, events, count):
    return np.array([volume.data for volume in subject.perform(events, count)])


def test_the_balloon_follows_its_equations_as_scipy_solves_them():
    def change(time_s, state):
        signal, flow, volume, deoxy = state
        outflow = volume ** (1 / 0.32)
        inflow = flow * (1 - 0.66 ** (1 / flow)) / 0.34
        drive = 0.2 * (time_s < 40) - 0.64 * signal - 0.32 * (flow - 1)
        return [drive, signal, (flow - outflow) / 2, (inflow - outflow * deoxy / volume) / 2]

    times_s = 0.05 * np.arange(1, 1201)
    _, _, v, q = integrate.solve_ivp(change, (0, 60), [0, 1, 1, 1], t_eval=times_s, max_step=0.1).y
    expected = 2.38 * (1 - q) + 2 * (1 - q / v) + 0.48 * (1 - v)
    balloon = Balloon(1)
    response = np.array([balloon.step(np.array([float(t <= 40)]), 0.05)[0] for t in times_s])
    np.testing.assert_allclose(response, expected / expected[790], atol=0.03)
    assert 5 < times_s[response.argmax()] < 11
    assert response.min() < -0.05


def test_the_noise_is_like_a_scanners():
    subject = VirtualSubject()
    brain = scan(subject, (), 100)[:, subject.brain_mask().data > 0]
    assert 55 < np.median(brain.mean(axis=0) / brain.std(axis=0)) < 65
    assert 1.001 < brain[-10:].mean() / brain[:10].mean() < 1.01
    noise = brain - brain.mean(axis=0)
    assert 0.1 < np.median((noise[1:] * noise[:-1]).sum(axis=0) / (noise**2).sum(axis=0)) < 0.5


@pytest.mark.parametrize("area", AREAS)
def test_each_limb_adds_its_true_activation_in_the_opposite_hemisphere(area):
    resting, moving = (VirtualSubject(3, tr_s=4.0, motion=0, **SMALL) for _ in range(2))
    rest, task = scan(resting, (), 9)[-1], scan(moving, [Event(0, 99, area)], 9)[-1]
    truth, brain = moving.activation(area), moving.brain_mask().data > 0
    np.testing.assert_allclose(100 * (task[brain] / rest[brain] - 1), truth.data[brain], atol=0.3)
    assert 1 < moving.truth[-1].response[area] < 3.01
    assert brain.ravel("F")[peak := truth.data.ravel("F").argmax()]
    assert (truth.grid.world(np.array([peak]))[0, 0] > 0) == area.startswith("left")


def test_the_server_recovers_the_true_motion(backend):
    subject = VirtualSubject(5, motion=8)
    pipeline, messages = run_pipeline(backend, list(subject.perform((), 20)))
    brain = pipeline.space.grid.world(pipeline.space.mask_indices[::20])
    for message, truth in zip(of_type(messages, "volume"), subject.truth, strict=True):
        error = transform(message["matrix"] - rigid_matrix(truth.motion), brain)
        assert np.linalg.norm(error, axis=0).mean() < 0.06
    assert np.abs(subject.truth[-1].motion).max() > 0.3


def test_a_seed_fixes_the_run():
    first, again, other = (scan(VirtualSubject(seed, **SMALL), (), 2) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_unknown_task_is_refused():
    with pytest.raises(UserError, match="Did you mean 'left_hand'"):
        VirtualSubject(**SMALL).perform([Event(0, 1, "left hand")], 1)
