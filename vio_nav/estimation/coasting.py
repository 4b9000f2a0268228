"""Between two steps of the filter, frames only carry the best guess on. The next step takes their motions as one."""

import numpy as np

from vio_nav.estimation.sensors.imu import Imu
from vio_nav.estimation.state import POSITION, VELOCITY, Nominal
from vio_nav.synchronisation.alignment import Motion
from vio_nav.synchronisation.history import ImuSpan


def are_alike(a: Motion, b: Motion) -> bool:
    """Tell whether two motions have the same inputs."""
    return a.stale == b.stale and a.aided == b.aided and (a.imu is None) == (b.imu is None)


def coasted(now: Nominal, last: Motion, motion: Motion, imu: Imu) -> Nominal:
    """Propagate the nominal state by the IMU, or without one by the INS's attitude and velocity."""
    if motion.imu is not None:
        R_wb, travel, delta_v, _ = imu.integrate(motion.imu, now)
        rate = R_wb.dot(imu.rate(motion.imu.last_rate, now.x))
    else:
        R_wb, rate = turned_with_ins(now, last, motion)
        travel, delta_v = moved_with_ins(now, last, motion)
    x = now.x.copy()
    x[POSITION] += travel
    x[VELOCITY] += delta_v
    return Nominal(x, R_wb, rate, delta_v / motion.dt, now.is_inertial)


def turned_with_ins(now: Nominal, last: Motion, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Return the attitude and the rate after the INS's turn."""
    correction = now.R_wb.dot(last.R_wb.T)
    return correction.dot(motion.R_wb), correction.dot(motion.angular_velocity)


def moved_with_ins(now: Nominal, last: Motion, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Return the travel and the change of velocity that the INS reports."""
    return motion.travel + (now.velocity - last.velocity) * motion.dt, motion.velocity - last.velocity


def joined(motions: list[Motion]) -> Motion:
    if len(motions) == 1:
        return motions[0]
    whole = motions[-1]._replace(
        dt=sum(each.dt for each in motions), travel=np.add.reduce([each.travel for each in motions])
    )
    if spans := [each.imu for each in motions if each.imu is not None]:
        dt, rates, forces, last_rates, roughness = zip(*spans, strict=True)
        parts = np.concatenate(dt), np.concatenate(rates), np.concatenate(forces)
        whole = whole._replace(imu=ImuSpan(*parts, last_rates[-1], np.add.reduce(roughness) / len(spans)))
    return whole
