"""The few rotation operations of the frame loop, where SciPy's Rotation costs too much a call.

`R_ab` maps vectors from frame b to frame a. The frames are w (world, ENU), b (body, FLU) and c (camera, optical).
"""

import math
from collections.abc import Sequence

import cv2
import numpy as np

Quaternion = tuple[float, float, float, float]  # x, y, z, w

ENU_FROM_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])  # its own inverse
FLU_FROM_FRD = np.diag([1.0, -1, -1])  # its own inverse
BODY_FROM_DOWNWARD_CAMERA = np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]])  # top of the image toward the nose


def exp(rotation_vector: np.ndarray) -> np.ndarray:
    x, y, z = np.asarray(rotation_vector).tolist()
    angle = math.hypot(x, y, z)
    gain = math.tan(angle / 2) / angle if angle else 0.5
    return matrix_from_xyzw((x * gain, y * gain, z * gain, 1.0))


def log(R: np.ndarray) -> np.ndarray:
    (a, b, c), (d, e, f), (g, h, i) = R.tolist()
    if not (cosine := (a + e + i - 1) / 2) > 0:  # towards half a turn the skew part loses the axis
        return cv2.Rodrigues(R)[0].ravel()
    sine = math.hypot(h - f, c - g, d - b) / 2
    gain = math.atan2(sine, cosine) / (2 * sine) if sine else 0.5
    return np.array([(h - f) * gain, (c - g) * gain, (d - b) * gain])


def skew(v: np.ndarray) -> np.ndarray:
    x, y, z = v.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def skews(vectors: np.ndarray) -> np.ndarray:
    """Return `skew` of each of the vectors (n, 3)."""
    return np.asarray(vectors.dot(_SKEW_FROM_VECTOR).reshape(-1, 3, 3))


def between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the smallest rotation that turns the unit vector a into the unit vector b."""
    (x, y, z), (u, v, w) = a.tolist(), b.tolist()
    cosine = x * u + y * v + z * w
    if cosine < 1e-9 - 1:  # half a turn, about any axis across them
        return matrix_from_xyzw((y, -x, 0.0, 0.0) if abs(z) < 0.9 else (0.0, z, -y, 0.0))
    return matrix_from_xyzw((y * w - z * v, z * u - x * w, x * v - y * u, 1 + cosine))


def tilt_and_heading(R: np.ndarray) -> np.ndarray:
    """Split R into a tilt and a heading: (x, y, z) such that R = exp((x, y, 0)) exp((0, 0, z)). z may be large."""
    (a, b, c), (d, e, f), (_, _, up) = R.tolist()
    lean = math.hypot(c, f)
    gain = math.atan2(lean, up) / lean if lean > 1e-12 else 1.0
    return np.array([-f * gain, c * gain, math.atan2(d - b, a + e)])


def integrated(R: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrate small body rotations (n, 3) from R. Returns the attitudes midway through each, and the last one."""
    x, y, z, w = 0.0, 0.0, 0.0, 1.0
    halfway: list[float] = []
    for a, b, c in (turns / 2).tolist():
        gain = 1 + (a * a + b * b + c * c) / 3  # the tangent of the half angle
        a, b, c = a * gain, b * gain, c * gain
        dx, dy, dz, dw = w * a + y * c - z * b, w * b + z * a - x * c, w * c + x * b - y * a, -x * a - y * b - z * c
        halfway += x + dx / 2, y + dy / 2, z + dz / 2, w + dw / 2
        x, y, z, w = x + dx, y + dy, z + dz, w + dw
    q = np.array([*halfway, x, y, z, w]).reshape(-1, 4)
    products = (q[:, :, None] * q[:, None]).reshape(-1, 16)
    matrices = R @ (products.dot(_MATRIX_FROM_PRODUCTS) / products.dot(_NORM_FROM_PRODUCTS)).reshape(-1, 3, 3)
    return matrices[:-1], matrices[-1]


def matrix_from_xyzw(quaternion: Sequence[float]) -> np.ndarray:
    """Convert a quaternion, of any length, to a rotation matrix."""
    x, y, z, w = quaternion
    s = 2 / (x * x + y * y + z * z + w * w)
    return np.array(
        [
            [1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)],
            [s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)],
            [s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)],
        ]
    )


def _matrix_from_products() -> np.ndarray:
    """Build the (16, 9) linear map from the products of a quaternion's parts to its rotation matrix."""

    def unscaled(q: np.ndarray) -> np.ndarray:
        return matrix_from_xyzw(q.tolist()).ravel() * q.dot(q)

    return np.array([(unscaled(a + b) - unscaled(a) - unscaled(b)) / 2 for a in np.eye(4) for b in np.eye(4)])


_MATRIX_FROM_PRODUCTS = _matrix_from_products()
_SKEW_FROM_VECTOR = np.array([skew(axis).ravel() for axis in np.eye(3)])
_NORM_FROM_PRODUCTS = np.eye(4).reshape(16, 1)


def xyzw_from_matrix(R: np.ndarray) -> Quaternion:
    """Convert a rotation matrix to a unit quaternion with w >= 0."""
    (a, b, c), (d, e, f), (g, h, i) = R.tolist()
    rows = (  # of the matrix 4 q q^T; the row with the largest diagonal is the best conditioned
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    x, y, z, w = rows[max(range(4), key=lambda k: rows[k][k])]
    norm = math.copysign(math.hypot(x, y, z, w), w)
    return x / norm, y / norm, z / norm, w / norm


def matrix_from_rpy(rpy: np.ndarray) -> np.ndarray:
    """Build the rotation matrix of roll, pitch and yaw: turns about the fixed x, y and z axes, in that order."""
    x, y, z = np.diag(np.asarray(rpy, dtype=float))
    return exp(z) @ exp(y) @ exp(x)


def rpy_from_matrix(R: np.ndarray) -> np.ndarray:
    pitch = math.atan2(-R[2, 0], math.hypot(R[0, 0], R[1, 0]))
    if math.cos(pitch) < 1e-6:  # roll and yaw coincide
        return np.array([0.0, pitch, math.atan2(-R[0, 1], R[1, 1])])
    return np.array([math.atan2(R[2, 1], R[2, 2]), pitch, math.atan2(R[1, 0], R[0, 0])])


def swap_enu_ned_xyzw(quaternion: Sequence[float]) -> Quaternion:
    """Convert the attitude of a FRD body in NED to that of a FLU body in ENU, or the reverse."""
    x, y, z, w = (math.sqrt(0.5) * float(part) for part in quaternion)
    return x + y, x - y, w - z, w + z


def turned_xyzw(quat: Quaternion, rate: Sequence[float], dt: float) -> Quaternion:
    """Turn an attitude by a rate in the body, in plain floats."""
    (x, y, z, w), size = quat, math.hypot(*rate) or 1e-12
    gain, d = math.sin(size * dt / 2) / size, math.cos(size * dt / 2)
    a, b, c = gain * rate[0], gain * rate[1], gain * rate[2]
    return (
        x * d + w * a + y * c - z * b,
        y * d + w * b + z * a - x * c,
        z * d + w * c + x * b - y * a,
        w * d - x * a - y * b - z * c,
    )


def rotated_by_xyzw(quat: Quaternion, vector: Sequence[float]) -> tuple[float, float, float]:
    """Rotate a vector, in plain floats."""
    (x, y, z, w), (a, b, c) = quat, vector
    p, q, r = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return a + w * p + y * r - z * q, b + w * q + z * p - x * r, c + w * r + x * q - y * p
