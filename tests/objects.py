"""Normal maps of solid objects, with rims, cliffs and creases, as photometric stereo gives them."""

import numpy as np


def _part(rng, radius, centre, lift):
    """Return the height of one solid as a function of (y, x), which is -inf outside its outline."""
    kind = rng.choice(["egg", "egg", "ring", "limb", "cone", "roof"]) if lift else "egg"
    angle, squash = rng.uniform(0, np.pi), rng.uniform(0.6, 1)
    tilt, ripple = rng.normal(0, 0.3, 2) * bool(lift), rng.uniform(0, 0.6)

    def height(y, x):
        dy, dx = y - centre[0], x - centre[1]
        a = dy * np.cos(angle) + dx * np.sin(angle)
        b = (dx * np.cos(angle) - dy * np.sin(angle)) / squash
        r = np.hypot(a, b)
        room = {
            "egg": radius**2 - r**2,
            "ring": (0.3 * radius) ** 2 - (r - radius) ** 2,
            "limb": (0.35 * radius) ** 2 - b**2 - np.maximum(np.abs(a) - 1.3 * radius, 0) ** 2,
            "cone": 1.5 * (radius - r),
            "roof": 0.8 * radius - np.maximum(np.abs(a), np.abs(b)),
        }[kind]
        top = room if kind in ("cone", "roof") else np.sqrt(np.abs(room))
        texture = ripple * np.sin(a / 2.5) * np.sin(b / 3)
        return np.where(room > 0, lift + top + tilt[0] * a + tilt[1] * b + texture, -np.inf)

    return height


def solid(seed, side=160):
    """Return the heights, the (2, side, side) slopes and the mask of a body with parts stuck on."""
    rng, (y, x) = np.random.default_rng([23, seed]), np.indices((side, side)) - side / 2 + 0.3
    body = 0.33 * side
    parts = [_part(rng, body, (0, 0), 0)]
    for _ in range(rng.integers(2, 9)):
        turn, out = rng.uniform(0, 2 * np.pi), rng.uniform(0.2, 0.85)
        centre = body * out * np.array([np.sin(turn), np.cos(turn)])
        lift = body * np.sqrt(1 - out**2) * rng.uniform(0.5, 0.95)
        parts.append(_part(rng, body * rng.uniform(0.15, 0.45), centre, lift))
    heights, step = np.array([part(y, x) for part in parts]), 1e-5
    top, mask = heights.argmax(axis=0), np.isfinite(heights.max(axis=0))
    normals = np.ones((3, side, side))
    with np.errstate(invalid="ignore"):
        for k, part in enumerate(parts):
            slopes = (np.array([part(y + step, x), part(y, x + step)]) - heights[k]) / step
            normals[:2, top == k] = -slopes[:, top == k]
    mask &= np.isfinite(normals).all(axis=0)
    normals = np.where(mask, normals, 1.0)
    normals /= np.linalg.norm(normals, axis=0)
    normals += 10 ** rng.uniform(-3.5, -1.7) * rng.normal(size=normals.shape)
    if rng.random() < 0.4:  # as stored in an 8-bit image
        normals = np.round(127 * normals) / 127
    return heights.max(axis=0), -normals[:2] / np.maximum(normals[2], 0.01), mask
