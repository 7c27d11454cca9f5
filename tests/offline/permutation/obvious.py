"""Each detector as its paper puts it, one voxel at a time, and by search where it has a maximum.

They take (n, v) values without nuisance, and return explained over unexplained sums of squares.
"""

import numpy as np
from scipy import optimize

from benchmarks.inference.plain import Plain
from rtfmri.offline.permutation.detectors import bilateral as bilateral_settings
from rtfmri.offline.permutation.detectors.cca import APART_MM, DELAY_S
from rtfmri.processing.glm import robust as robust_settings
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA


def strength(correlation):
    return correlation * np.abs(correlation) / (1 - correlation**2)


def unit(courses):
    return courses / np.linalg.norm(courses, axis=0)


def glm(problem, values):
    return strength(problem.tested[0] @ unit(Plain(problem).smoothed(values, problem.fwhm_mm)))


def _around(problem, voxel):
    """Return the voxels that a filter reaches, and their places in standard deviations."""
    voxels = problem.voxels
    steps = (
        voxels.grid.voxels(voxels.mask_indices) - voxels.grid.voxels(voxels.mask_indices[[voxel]])
    ).T
    reached = {tuple(offset) for offset in voxels.ball(problem.fwhm_mm)}
    near = [number for number, step in enumerate(steps) if tuple(step) in reached]
    return near, steps[near] * voxels.grid.voxel_mm * FWHM_PER_SIGMA / problem.fwhm_mm


def bilateral(problem, values):
    own = problem.tested[0] @ unit(values)
    sigma = bilateral_settings.SIGNAL_SIGMA / np.sqrt(problem.hypothesis.dof)
    filtered = np.empty_like(values)
    for voxel in range(len(own)):
        near, places = _around(problem, voxel)
        cost = (places**2).sum(axis=1) + ((own[near] - own[voxel]) / sigma) ** 2
        if problem.anatomy is not None:
            cost += (problem.anatomy[near] - problem.anatomy[voxel]) ** 2
        filtered[:, voxel] = values[:, near] @ np.exp(-cost / 2)
    return strength(problem.tested[0] @ unit(filtered))


def robust(problem, values):
    g, count = problem.tested[0], len(values)
    windows, design = robust_settings.windows_of(count), np.column_stack([g, np.ones(count)])

    def oddness(measures):
        return np.abs(measures[:, None] - measures).sum(axis=1) / (len(measures) - 1)

    found = []
    for course in Plain(problem).smoothed(values, problem.fwhm_mm).T:
        rest = course - g * (g @ course)
        r = windows @ (rest * g) / np.sqrt((windows @ rest**2) * (windows @ g**2))
        similarity = r * np.abs(r) / (1 + robust_settings.SOFTENING - r**2)
        variance = np.log(windows @ rest**2 / windows.sum(axis=1))
        calm = np.exp(-((oddness(variance) / robust_settings.VARIANCE_SIGMA) ** 4) / 2)
        alike = np.exp(-((oddness(similarity) / robust_settings.SIMILARITY_SIGMA) ** 2) / 2)
        weights = (calm * alike) @ windows
        estimator = np.linalg.solve(design.T * weights @ design, design.T * weights)
        residuals = course - design @ estimator @ course
        noise = np.average(residuals**2, weights=(calm @ windows) ** 2)
        effect = estimator[0] @ course
        found.append(effect * abs(effect) / (count * noise * (estimator[0] ** 2).sum()))
    return np.array(found)


def _responses(problem):
    delays_s = np.linspace(-DELAY_S, DELAY_S, 121)
    return unit(problem.tested.T @ problem.triangle @ [np.ones_like(delays_s), delays_s])


def _restricted(filtered, responses):
    """Return the best correlation by weights that are not negative, its course and its response."""
    best = (-2, None, None)
    for response in responses.T:
        mixed = filtered @ optimize.nnls(filtered, response)[0]
        for course in unit(mixed[:, None] if mixed.any() else filtered).T:
            best = max(best, (course @ response, course, response), key=lambda each: each[0])
    return best


def _sizes(problem, values):
    plain = Plain(problem)
    both = [plain.smoothed(values, problem.fwhm_mm / share) for share in (2, 1)]
    return np.array(both).T


def _directions(problem, values):
    """Rydell's three oriented filters find the direction, to which a narrow one is then turned."""
    responses, fine = _responses(problem), (np.arange(8) - 3.5) / 8
    size = problem.voxels.in_sigmas(problem.fwhm_mm)
    for voxel in range(values.shape[1]):
        near, places = _around(problem, voxel)
        x = places[:, 0, None, None] + size[0] * fine[:, None]
        y = places[:, 1, None, None] + size[1] * fine
        large, angle = np.exp(-(x**2 + y**2) / 2), np.arctan2(y, x)
        small = np.exp(-((2 * x) ** 2 + (2 * y) ** 2) / 2)

        def through(kernel, near=near):
            return values[:, near] @ kernel.mean(axis=(1, 2))

        axes = np.radians([0, 60, 120])
        shapes = [4 / 3 * (np.cos(angle - axis) ** 2 - 1 / 4) for axis in axes]
        oriented = np.column_stack([through((large - small) * shape) for shape in shapes])
        fits = np.linalg.lstsq(oriented, responses)[0]
        weights = fits[:, np.linalg.norm(oriented @ fits, axis=0).argmax()]
        best = np.angle(weights @ np.exp(2j * axes)) / 2
        narrow = small + (large - small) * np.cos(angle - best) ** 6
        yield np.column_stack([through(small), through(narrow), through(large)])


def _local(problem, values):
    filtered = (_directions if len(problem.voxels.axes) == 2 else _sizes)(problem, values)
    return [_restricted(each, _responses(problem)) for each in filtered]


def cca(problem, values):
    return strength(np.array([correlation for correlation, _, _ in _local(problem, values)]))


def cca_memory(problem, values):
    """In 3D: each size's memory, by that size's share of the chosen course."""
    filtered, found = _sizes(problem, values), []
    rests = filtered.T - problem.tested.T @ (problem.tested @ filtered.T)
    memories = np.array([Plain(problem).memory(rest) for rest in rests]).T
    for own, memory, (_, course, _) in zip(
        filtered, memories, _local(problem, values), strict=True
    ):
        found.append(np.linalg.lstsq(own, course)[0] * (course @ own) @ memory)
    return np.array(found)


def nonlocal_cca(problem, values):
    local, places = _local(problem, values), problem.voxels.grid.world(problem.mask_indices).T
    found = np.array([correlation for correlation, _, _ in local])
    chosen, shares = np.flatnonzero(found > found.max() / 2), np.linspace(0, 1, 201)
    for voxel in chosen:
        _, own, response = local[voxel]
        for other in chosen:
            partner = local[other][1]
            far = np.linalg.norm(places[voxel] - places[other]) >= APART_MM
            if far and partner @ response <= own @ response:
                mixes = unit(own[:, None] + np.outer(partner, shares))
                found[voxel] = max(found[voxel], (response @ mixes).max())
    return strength(found)


BY_METHOD = {
    "glm": glm,
    "cca": cca,
    "nonlocal-cca": nonlocal_cca,
    "bilateral": bilateral,
    "robust": robust,
}
