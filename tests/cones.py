"""Balls in a cone beam, by plain vector geometry."""

import numpy as np

TURN = np.radians(np.arange(0, 360, 2.0))


def line_integrals(balls, theta, cone, rows, columns, power=1):
    """`(1, theta, y, x)` of balls `(radius, x, y, z, density)`. With `power` 3 each fades as 1 − (r / radius)²."""
    center = (columns - 1) / 2 if cone.center is None else cone.center
    level = (rows - 1) / 2 if cone.center_row is None else cone.center_row
    stored = (np.arange(columns) - center + 1j * (np.arange(rows)[:, None] - level)) * cone.pixel_size
    u, v = (stored * np.exp(1j * cone.tilt)).real, (stored * np.exp(1j * cone.tilt)).imag
    far = cone.source_to_detector
    across, along = (far * np.sin(u / far), far * np.cos(u / far)) if cone.curved else (u, far + 0 * u)
    found = np.zeros((1, len(theta), rows, columns), np.float32)
    for view, cos, sin in zip(found[0], np.cos(theta), np.sin(theta), strict=True):
        ray = np.array([across * cos - along * sin, across * sin + along * cos, v])
        ray /= np.linalg.norm(ray, axis=0)
        for radius, *middle, density in balls:
            to = np.subtract(middle, [cone.source_to_axis * sin, -cone.source_to_axis * cos, 0])
            half = np.sqrt(np.maximum(radius**2 - to @ to + np.tensordot(to, ray, 1) ** 2, 0))
            view += density * (2 * half if power == 1 else 4 / 3 * half**3 / radius**2)
    return found


def distances(volume, cone, middle):
    """Of each voxel from a point."""
    rows, side, _ = volume.shape
    level = (rows - 1) / 2 if cone.center_row is None else cone.center_row
    axis, z = (np.arange(side) - (side - 1) / 2) * cone.voxel_size, (np.arange(rows) - level) * cone.voxel_size
    return np.sqrt((axis - middle[0]) ** 2 + (axis[:, None] + middle[1]) ** 2 + (z[:, None, None] - middle[2]) ** 2)


def readings(volume, cone, balls):
    """`(2, balls)`: the mean within each, and the mean size just outside it, over its density."""
    found = []
    for radius, *middle, density in balls:
        beyond = (distances(volume, cone, middle) - radius) / cone.voxel_size
        found.append(np.array([volume[beyond < -1.5].mean(), np.abs(volume[np.abs(beyond - 3) < 1]).mean()]) / density)
    return np.transpose(found)
