"""What feature tracks say about the keyframes: residuals, Jacobians, and the elimination of the landmarks.

Each match is refined from the track's point in the previous keyframe, so the errors of a track's steps are
independent and those of its points are not. A step is therefore the measurement, and a landmark needs one unknown
only: rho, the inverse of its depth below a reference height. docs/method.md gives the equations.

The visual state is the lens correction (2) and the readout time (1), then for each keyframe its camera's position (3),
the world rotation from its nominal attitude (3), and the level of the ground below it (1).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.state import KEYFRAME_STATES
from vio_nav.vision.geometry import PAIR

LENS_STATES = 3
LEAST_DIVISOR = 0.3
STEP_STATES = 15  # lens, then position and rotation of the keyframes before and after
SKEW = np.array([rotations.skew(axis).ravel() for axis in np.eye(3)])  # v . SKEW is skew(v), flattened


class Steps(NamedTuple):
    """Steps of tracks from one keyframe to the next, ordered by keyframe."""

    keyframe: np.ndarray  # (m,) where the step starts
    landmark: np.ndarray  # (m,) from 0
    before: np.ndarray  # (2, m) image-plane points
    now: np.ndarray
    rows: np.ndarray  # (2, m) where those two lie in the readout, from -0.5 to 0.5
    echo: np.ndarray  # (m,) minus the correlation of its error with that of the track's step before
    spread: np.ndarray  # (m,) its variance over that of its link's typical step

    def links(self) -> list[slice]:
        """The steps from each keyframe, from the first up to the last that has any."""
        ends = np.bincount(self.keyframe, minlength=1).cumsum().tolist()
        return list(map(slice, [0, *ends], ends))

    def renumbered(self, count: int) -> tuple[np.ndarray, "Steps"]:
        """Which of `count` landmarks have steps, and the steps with those numbered from 0."""
        is_seen = np.bincount(self.landmark, minlength=count) > 0
        return is_seen, self._replace(landmark=(is_seen.cumsum() - 1)[self.landmark])

    def only(self, chosen: np.ndarray) -> "Steps":
        index = chosen.nonzero()[0]
        return Steps(*(part.take(index, axis=-1) for part in self))


class Linearised(NamedTuple):
    residual: np.ndarray  # (2, m) predicted minus seen
    by_state: np.ndarray  # (STEP_STATES, 2, m)
    by_rho: np.ndarray  # (2, m)


def keyframes_of(state: np.ndarray) -> np.ndarray:
    return state[LENS_STATES:].reshape(-1, KEYFRAME_STATES)


def undistorted(points: np.ndarray, lens: np.ndarray) -> np.ndarray:
    """(..., 2) image-plane points with the estimated lens correction."""
    return points * ((1 + lens.item(0)) * _bulge((points * points).dot(PAIR), lens))[..., None]


def _bulge(radius2: np.ndarray, lens: np.ndarray) -> np.ndarray:
    """The division model: with one term, it fits a strong barrel far better than a polynomial does."""
    return 1 / np.maximum(1 - lens.item(1) * radius2, LEAST_DIVISOR)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def linearise(
    state: np.ndarray, nominal: np.ndarray, sweeps: np.ndarray, top: float, steps: Steps, rho: np.ndarray
) -> Linearised:
    """`nominal` (keyframes, 3, 3) are the attitudes R_wc, `sweeps` (keyframes, 6) the velocities and rates during the
    readout, and `top` is the reference height.

    The Jacobians are by small world rotations of the corrected attitudes; see `turn_jacobians`.
    """
    lens, keyframes = state[:LENS_STATES], keyframes_of(state)
    R = np.array([rotations.exp(turn) for turn in keyframes[:, 3:6]]) @ nominal
    counts = np.bincount(steps.keyframe, minlength=len(keyframes) - 1)
    R_before, R_now = (np.repeat(part.transpose(1, 2, 0), counts, axis=2) for part in (R[:-1], R[1:]))
    baseline = np.repeat((keyframes[:-1, :3] - keyframes[1:, :3]).T, counts, axis=1)
    below_top = np.repeat(keyframes[:-1, 2] - top, counts)
    rho = rho[steps.landmark]

    radius2_before, radius2 = (steps.before**2).sum(axis=0), (steps.now**2).sum(axis=0)
    bulge_before, bulge = _bulge(radius2_before, lens), _bulge(radius2, lens)
    before = steps.before * ((1 + lens[0]) * bulge_before)
    off_axis = R_before[:, 0] * before[0] + R_before[:, 1] * before[1]
    ray = off_axis + R_before[:, 2]
    down = np.maximum(-ray[2], 0.05)
    bearing = ray / down
    reach = 1 + rho * below_top
    point = bearing * reach + rho * baseline  # from the later camera to the landmark, times rho
    in_camera = np.einsum("ijm,im->jm", R_now, point)
    depth = np.maximum(in_camera[2], 0.05)
    seen = in_camera[:2] / depth
    by_point = (R_now[:, :2] - R_now[:, 2:] * seen) / depth  # (3, 2, m)

    by_bearing = np.einsum("ikm,im->km", by_point, bearing)
    by_ray = by_point.copy()
    by_ray[2] += by_bearing
    by_ray *= reach / down
    by_zoom = np.einsum("ikm,im->km", by_ray, off_axis)
    J = np.empty((STEP_STATES, *seen.shape))
    J[3:6] = by_point * rho
    J[9:12] = -J[3:6]
    J[5] += by_bearing * rho
    J[6:9] = _cross(ray, by_ray)
    J[12:15] = _cross(by_point, point)
    # A row is read a few milliseconds off the image's middle, when the camera has moved a little along its sweep.
    swept = [
        np.repeat(part.T, counts, axis=1) * row for part, row in zip((sweeps[:-1], sweeps[1:]), steps.rows, strict=True)
    ]
    J[2] = np.einsum("skm,sm->km", J[3:], np.concatenate(swept))
    by_rho = by_bearing * below_top + np.einsum("ikm,im->km", by_point, baseline)
    # Residuals stay in the units of the uncorrected image: otherwise a shorter focal length would shrink the noise.
    seen = seen + lens[2] * J[2]
    J[0] = (by_zoom - seen) / (1 + lens[0])
    J[1] = by_zoom * (radius2_before * bulge_before) - seen * (radius2 * bulge)
    zoom = (1 + lens[0]) * bulge
    J *= 1 / zoom
    return Linearised(seen / zoom - steps.now, J, by_rho / zoom)


def turn_jacobians(state: np.ndarray) -> np.ndarray:
    """The matrix that takes a change of the visual state to the small changes that `linearise` differentiates by."""
    matrix, cross = np.eye(len(state)), keyframes_of(state)[:, 3:6].dot(SKEW).reshape(-1, 3, 3)
    turns = keyframes_of(np.arange(len(state)))[:, 3:6]
    matrix[turns[:, :, None], turns[:, None]] += cross / 2 + cross @ cross / 6
    return matrix


def _whitened(
    steps: Steps, linear: Linearised, weight: np.ndarray, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each link: its landmarks, of `count`, and its rows (2, steps, columns) with independent errors.

    The columns are rho, the residual, and the visual state up to the link's end.
    """
    values = linear.by_rho[None], linear.residual[None], linear.by_state
    root, rows = np.sqrt(weight), np.zeros((2, 1, 0))
    place, gain = np.zeros(count, int), np.zeros(count)  # of each landmark in the link before; the gain is 0 if absent
    for k, part in enumerate(steps.links()):
        landmarks, first = steps.landmark[part], 2 + LENS_STATES + KEYFRAME_STATES * k
        carry, gain = steps.echo[part] * gain[landmarks], np.zeros(count)
        if not len(landmarks):
            continue
        gain[landmarks] = own = 1 / np.sqrt(1 - carry * carry)
        earlier, rows = rows.take(place[landmarks], axis=1, mode="clip"), np.zeros((2, len(landmarks), first + 13))
        np.einsum("knc,n->knc", earlier, carry * own, out=rows[..., : earlier.shape[2]])
        fresh = np.concatenate([each[..., part] for each in values])
        fresh *= root[part] * own
        columns = rows.transpose(2, 0, 1)
        columns[:5] += fresh[:5]
        columns[first : first + 6] += fresh[5:11]
        columns[first + 7 :] = fresh[11:]
        place[landmarks] = np.arange(len(landmarks))
        yield landmarks, rows


class Reduced(NamedTuple):
    """The cost d^T information d / 2 - pull . d of a change d of the visual state, at the landmarks' best."""

    information: np.ndarray
    pull: np.ndarray
    coupling: np.ndarray  # (landmarks, 1 + states) of each with the residual and with `turns` d, over its `root`
    root: np.ndarray  # of each one's own information
    turns: np.ndarray

    def rho_step(self, d: np.ndarray) -> np.ndarray:
        return self.coupling.dot(np.concatenate([[1.0], self.turns.dot(d)])) / -self.root


def reduce(
    state: np.ndarray, top: float, steps: Steps, rho: np.ndarray, linear: Linearised, weight: np.ndarray, relief: float
) -> Reduced:
    """Sum the weighted steps, tie each landmark loosely to the ground level, and eliminate the landmarks.

    `weight` (m,) is the inverse variance of each step. `relief` is the sigma of a landmark's depth about the
    ground level, as a share of it: it only keeps landmarks without parallax finite.
    """
    size, count, keyframes = len(state), len(rho), keyframes_of(state)
    normal = np.zeros((size + 2, size + 2))  # the first two rows and columns belong to rho and to the residual
    coupling = np.zeros((count, size + 2))
    for landmarks, rows in _whitened(steps, linear, weight, count):
        width = rows.shape[2]
        flat = rows.reshape(-1, width)
        normal[:width, :width] += flat.T.dot(flat)
        coupling[landmarks, :width] += np.einsum("knc,kn->nc", rows, rows[..., 0])
    normal, coupling, strength = normal[1:, 1:], coupling[:, 1:], coupling[:, 0] + 1e-12
    home = np.full(count, -1)  # the first keyframe of each landmark
    home[steps.landmark[::-1]] = steps.keyframe[::-1]

    # The tie is (depth of the ground level) / (depth of the landmark) - 1, both below the landmark's first camera.
    tied = np.flatnonzero(home >= 0)
    height, ground = keyframes[home[tied], 2], keyframes[home[tied], 6]
    reach = np.maximum(1 + rho[tied] * (height - top), 0.05)
    inverse_depth = rho[tied] / reach
    ratio = (height - ground) * inverse_depth
    first_states = LENS_STATES + KEYFRAME_STATES * home[tied] + 1
    columns = np.array([0 * first_states, first_states + 2, first_states + 6])  # the residual, height and ground level
    tie = np.array([ratio - 1, inverse_depth * (1 - ratio), -inverse_depth]) / relief
    tie_by_rho = (height - ground) / reach**2 / relief
    cells = (columns[:, None] * (size + 1) + columns).ravel()
    normal += np.bincount(cells, (tie[:, None] * tie).ravel(), normal.size).reshape(normal.shape)
    coupling[tied, columns] += tie * tie_by_rho
    strength[tied] += tie_by_rho**2

    root = np.sqrt(strength)
    coupling /= root[:, None]
    normal -= coupling.T.dot(coupling)
    T = turn_jacobians(state)
    information = T.T.dot(normal[1:, 1:]).dot(T)
    return Reduced(information, -normal[0, 1:].dot(T), coupling, root, T)
