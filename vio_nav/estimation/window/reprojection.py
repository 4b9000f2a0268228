"""What feature tracks say about the keyframes: residuals, Jacobians, and the elimination of the landmarks.

Each match is refined from the track's point in the previous keyframe, so the errors of a track's steps are
independent and those of its points are not. A step is therefore the measurement, and a landmark needs one unknown
only: rho, its inverse range along the ray of its first step (the anchor). In later keyframes it lies on the plane
across that ray. Zero is a point at infinity. docs/method.md gives the equations.

The visual state is the lens's radial correction, the readout time, the aspect and the skew, and then the states of each
keyframe.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.sensors.scene_depth import are_on_ground
from vio_nav.estimation.state import GROUND, KEYFRAME_STATES, RANGE, ZOOM
from vio_nav.vision.geometry import PAIR

LENS_STATES = 4
LEAST_DIVISOR = 0.3
LEAST_COSINE = 0.2  # between a landmark's ray and its anchor's
SEEN_STATES = ZOOM + 1  # those of a keyframe that its image depends on
STEP_STATES = LENS_STATES + 2 * SEEN_STATES  # the lens's, then those of the keyframes before and after
GROUND_SIGMA, RANGE_SIGMA = 0.3, 1.0  # of a landmark's inverse range, as a share of the one that it is tied to
TIE_FREEDOM = 4.0  # of the Student-t loss: a mast or a wall is far nearer than the ground


class Steps(NamedTuple):
    """Steps of tracks from one keyframe to the next, ordered by keyframe."""

    keyframe: np.ndarray  # (m,) where the step starts
    landmark: np.ndarray  # (m,) from 0
    before: np.ndarray  # (2, m) image-plane points
    now: np.ndarray
    rows: np.ndarray  # (2, m) where those two lie in the readout, from -0.5 to 0.5
    overlap: np.ndarray  # (m,) minus the correlation of its error with that of the track's step before
    spread: np.ndarray  # (m,) its variance over that of its link's typical step
    rho: np.ndarray  # (m,) the landmark's inverse range from where the step starts

    def links(self) -> list[slice]:
        """Return the steps from each keyframe, from the first up to the last that has any."""
        ends = np.bincount(self.keyframe, minlength=1).cumsum().tolist()
        return list(map(slice, [0, *ends], ends))

    def renumbered(self, count: int) -> tuple[np.ndarray, "Steps"]:
        """Return which of `count` landmarks have steps, and the steps with those numbered from 0."""
        is_seen = np.bincount(self.landmark, minlength=count) > 0
        return is_seen, self._replace(landmark=(is_seen.cumsum() - 1)[self.landmark])

    def anchors(self, count: int) -> np.ndarray:
        """Return the first step of each of `count` landmarks, or -1 for one that has none."""
        first = np.full(count, -1)
        first[self.landmark[::-1]] = np.arange(len(self.landmark))[::-1]
        return first

    def only(self, chosen: np.ndarray) -> "Steps":
        index = chosen.nonzero()[0]
        return Steps(*(part.take(index, axis=-1) for part in self))


class Linearised(NamedTuple):
    residual: np.ndarray  # (2, m) predicted minus seen
    by_state: np.ndarray  # (STEP_STATES, 2, m)
    by_rho: np.ndarray  # (2, m)
    rays: np.ndarray  # (3, m) unit vectors in the world, from the keyframe where each step starts
    rho: np.ndarray  # (m,) the inverse range along each of those


def keyframes_of(state: np.ndarray) -> np.ndarray:
    return state[LENS_STATES:].reshape(-1, KEYFRAME_STATES)


def undistorted(points: np.ndarray, lens: np.ndarray) -> np.ndarray:
    """Correct (..., 2) image-plane points. `lens` holds the zoom, and then the states that all keyframes share."""
    zoom, radial, _, aspect, skew = lens.tolist()
    return points.dot(_shear(aspect, skew)) * ((1 + zoom) * _bulge((points * points).dot(PAIR), radial))[..., None]


def _shear(aspect: float, skew: float) -> np.ndarray:
    return np.array([[1 + aspect, skew], [skew, 1 - aspect]])


def _bulge(radius2: np.ndarray, radial: float) -> np.ndarray:
    """Return the division model's gain. With one term, it fits a strong barrel far better than a polynomial does."""
    return 1 / np.maximum(1 - radial * radius2, LEAST_DIVISOR)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the cross product along the first axis, at a fraction of np.cross's cost."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def linearise(state: np.ndarray, nominal: np.ndarray, sweeps: np.ndarray, steps: Steps, rho: np.ndarray) -> Linearised:
    """Compute the steps' residuals and Jacobians.

    `nominal` (keyframes, 3, 3) are the attitudes R_wc, and `sweeps` (keyframes, 6) the velocities and rates during the
    readout. The Jacobians hold each landmark's plane still, and are by small world rotations of the corrected
    attitudes; see `turn_jacobians`.
    """
    (radial, readout_s, aspect, skew), keyframes = state[:LENS_STATES].tolist(), keyframes_of(state)
    R = np.array([rotations.exp(turn) for turn in keyframes[:, 3:6]]) @ nominal
    counts = np.bincount(steps.keyframe, minlength=len(keyframes) - 1)
    R_before, R_now = (np.repeat(part.transpose(1, 2, 0), counts, axis=2) for part in (R[:-1], R[1:]))
    start, end = (np.repeat(part[:, :SEEN_STATES].T, counts, axis=1) for part in (keyframes[:-1], keyframes[1:]))
    baseline, zoom_before, zoom_now = start[:3] - end[:3], 1 + start[ZOOM], 1 + end[ZOOM]
    anchor, rho = steps.anchors(len(rho))[steps.landmark], rho[steps.landmark]

    radius2_before, radius2 = (steps.before**2).sum(axis=0), (steps.now**2).sum(axis=0)
    bulge_before, bulge = _bulge(radius2_before, radial), _bulge(radius2, radial)
    shear, plain = _shear(aspect, skew), steps.before * (zoom_before * bulge_before)
    before = shear.dot(plain)
    off_axis = R_before[:, 0] * before[0] + R_before[:, 1] * before[1]
    ray = off_axis + R_before[:, 2]
    length = np.sqrt(np.add.reduce(ray * ray))
    unit = ray / length
    normal = unit.take(anchor, axis=1)
    along = np.maximum(np.add.reduce(normal * ray), LEAST_COSINE * length)
    bearing = ray / along
    behind = np.add.reduce(normal * (start[:3].take(anchor, axis=1) - start[:3]))  # the anchor's camera
    reach = np.maximum(1 + rho * behind, 0.05)
    point = bearing * reach + rho * baseline  # from the later camera to the landmark, times rho
    in_camera = np.einsum("ijm,im->jm", R_now, point)
    depth = np.maximum(in_camera[2], 0.05)
    seen = in_camera[:2] / depth
    by_point = (R_now[:, :2] - R_now[:, 2:] * seen) / depth  # (3, 2, m)

    by_bearing = np.einsum("ikm,im->km", by_point, bearing)
    on_plane = by_point - normal[:, None] * by_bearing
    by_ray = on_plane * (reach / along)
    by_zoom = np.einsum("ikm,im->km", by_ray, off_axis)
    J = np.empty((STEP_STATES, *seen.shape))
    by_start, by_end = J[LENS_STATES:-SEEN_STATES], J[-SEEN_STATES:]
    by_start[:3], by_start[3:6] = on_plane * rho, cross(ray, by_ray)
    by_end[:3], by_end[3:6] = by_point * -rho, cross(by_point, point)
    # A row is read a few milliseconds off the image's middle, when the camera has moved a little along its sweep.
    J[1] = sum(
        np.einsum("skm,sm->km", by_pose[:6], np.repeat(part.T, counts, axis=1) * row)
        for by_pose, part, row in zip((by_start, by_end), (sweeps[:-1], sweeps[1:]), steps.rows, strict=True)
    )
    by_rho = by_bearing * behind + np.einsum("ikm,im->km", by_point, baseline)
    # Residuals stay in the units of the uncorrected image: otherwise a shorter focal length would shrink the noise.
    seen = seen + readout_s * J[1]
    by_start[ZOOM], by_end[ZOOM] = by_zoom / zoom_before, seen / -zoom_now
    J[0] = by_zoom * (radius2_before * bulge_before) - seen * (radius2 * bulge)
    zoom, unshear = zoom_now * bulge, _shear(-aspect, -skew) / (1 - aspect**2 - skew**2)
    by_x, by_y = np.einsum("ikm,ijm->jkm", by_ray, R_before[:, :2])
    x, y = seen = unshear.dot(seen)
    J[2], J[3] = by_x * plain[0] - by_y * plain[1] - [x, -y], by_x * plain[1] + by_y * plain[0] - [y, x]
    J = (unshear @ J) / zoom
    return Linearised(seen / zoom - steps.now, J, unshear.dot(by_rho) / zoom, unit, rho * along / (length * reach))


def turn_jacobians(state: np.ndarray) -> np.ndarray:
    """Return the matrix that takes a change of the visual state to the small changes that `reduce` works in.

    Those are ordered as the lens, what each keyframe's image depends on, and then each one's ground level and range.
    """
    matrix, skew = np.eye(len(state)), rotations.skews(keyframes_of(state)[:, 3:6])
    places = keyframes_of(np.arange(len(state)))
    matrix[places[:, 3:6, None], places[:, None, 3:6]] += skew / 2 + skew @ skew / 6
    return matrix[[*range(LENS_STATES), *places[:, :SEEN_STATES].ravel(), *places[:, SEEN_STATES:].ravel()]]


def _rigid_turns(keyframes: np.ndarray) -> np.ndarray:
    """Return the small changes (states, 3) that turn the whole window, which the tracks must not seem to measure.

    The landmarks' planes turn with it, so changes count from the first keyframe's attitude.
    """
    seen = np.zeros((len(keyframes), SEEN_STATES, 3))
    seen[:, :3], seen[:, 3:6] = rotations.skews(keyframes[0, :3] - keyframes[:, :3]), np.eye(3)
    return np.concatenate([np.zeros((LENS_STATES, 3)), seen.reshape(-1, 3), np.zeros((2 * len(keyframes), 3))])


def _whitened(
    steps: Steps, linear: Linearised, weight: np.ndarray, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each link's landmarks, of `count`, and its rows (2, steps, columns) with independent errors.

    The columns are rho, the residual, and the visual state up to the link's end.
    """
    values = linear.by_rho[None], linear.residual[None], linear.by_state
    root, rows = np.sqrt(weight), np.zeros((2, 1, 0))
    place, gain = np.zeros(count, int), np.zeros(count)  # of each landmark in the link before; the gain is 0 if absent
    for k, part in enumerate(steps.links()):
        landmarks, first = steps.landmark[part], 2 + LENS_STATES + SEEN_STATES * k
        carry, gain = steps.overlap[part] * gain[landmarks], np.zeros(count)
        if not len(landmarks):
            continue
        gain[landmarks] = own = 1 / np.sqrt(1 - carry * carry)
        earlier = rows.take(place[landmarks], axis=1, mode="clip")
        rows = np.zeros((2, len(landmarks), first + 2 * SEEN_STATES))
        np.einsum("knc,n->knc", earlier, carry * own, out=rows[..., : earlier.shape[2]])
        fresh = np.concatenate([each[..., part] for each in values])
        fresh *= root[part] * own
        columns = rows.transpose(2, 0, 1)
        columns[: 2 + LENS_STATES] += fresh[: 2 + LENS_STATES]
        columns[first:] += fresh[2 + LENS_STATES :]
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
    state: np.ndarray, steps: Steps, rho: np.ndarray, linear: Linearised, weight: np.ndarray, tie_weight: float
) -> Reduced:
    """Sum the weighted steps, tie each landmark loosely to the scene's depth, and eliminate the landmarks.

    `weight` (m,) is the inverse variance of each step, and `tie_weight` is the share for which each tie counts.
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

    # So far each plane has stood still. But rho counts from the anchor's camera, and the plane moves along with that.
    anchors = steps.anchors(count)
    tied = np.flatnonzero(anchors >= 0)
    home, rays, rho = steps.keyframe[anchors[tied]], linear.rays.take(anchors[tied], axis=1), rho[tied]
    position = 1 + LENS_STATES + SEEN_STATES * home + np.arange(3)[:, None]
    by_anchor = rays * rho**2  # of rho

    # The tie is rho over the inverse range of the ground level along that ray, or else of the scene, less one.
    is_ground, own = are_on_ground(rays), keyframes[home]
    slant = 1 / np.maximum(-rays[2], 1e-6)
    expected = np.where(is_ground, (own[:, 2] - own[:, GROUND]) * slant, np.exp(own[:, RANGE]))
    miss, sigma = expected * rho - 1, np.where(is_ground, GROUND_SIGMA, RANGE_SIGMA)
    gain = np.sqrt(tie_weight * TIE_FREEDOM / (TIE_FREEDOM * sigma**2 + miss**2))
    tie = np.array([miss, *(expected * by_anchor), np.where(is_ground, -slant, expected) * rho])
    tie[3] += is_ground * slant * rho
    tie *= gain
    scene = 1 + LENS_STATES + SEEN_STATES * len(keyframes) + 2 * home + ~is_ground
    columns = np.array([0 * home, *position, scene])
    cells = (columns[:, None] * (size + 1) + columns).ravel()
    normal += np.bincount(cells, (tie[:, None] * tie).ravel(), normal.size).reshape(normal.shape)
    coupling[tied, columns] += tie * (expected * gain)
    strength[tied] += (expected * gain) ** 2

    root = np.sqrt(strength)
    coupling /= root[:, None]
    normal -= coupling.T.dot(coupling)
    coupling[tied, position] -= by_anchor * root[tied]
    T = turn_jacobians(state)
    T -= _rigid_turns(keyframes).dot(T[LENS_STATES + 3 : LENS_STATES + 6])
    information = T.T.dot(normal[1:, 1:]).dot(T)
    return Reduced(information, -normal[0, 1:].dot(T), coupling, root, T)
