"""The error-state EKF between images: the IMU, or else the INS, propagates it, and the other sensors update it."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.settings import Settings
from vio_nav.estimation import coasting
from vio_nav.estimation.belief import Belief
from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.method import Mount
from vio_nav.estimation.sensors.attitude import InsAttitude, plumb_line
from vio_nav.estimation.sensors.barometer import Barometer
from vio_nav.estimation.sensors.camera import CameraErrors, Clone, Exposure
from vio_nav.estimation.sensors.drift import HELD_WALK
from vio_nav.estimation.sensors.fault_states import FaultStates
from vio_nav.estimation.sensors.gnss import Gnss
from vio_nav.estimation.sensors.imu import Imu
from vio_nav.estimation.sensors.loop_closure import LoopClosure
from vio_nav.estimation.sensors.magnetometer import Magnetometer
from vio_nav.estimation.sensors.odometry_error import OdometryError
from vio_nav.estimation.sensors.rangefinder import Rangefinder
from vio_nav.estimation.sensors.scene_depth import SceneDepth
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.sensors.surface import FLUID_JITTER, Surface
from vio_nav.estimation.sensors.velocity import InsVelocity
from vio_nav.estimation.sensors.zero_velocity import ZeroVelocity
from vio_nav.estimation.state import ATTITUDE, EYE, MOTION, POSITION, VELOCITY, CameraPose, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import LONGEST_STEP_S, NEAR_S, Motion, TimedFrame

FIRST_SPEED_SIGMA_MPS, FIRST_ATTITUDE_SIGMA = 20.0, math.radians(30)  # before any sensor has spoken
START_HEADING_SIGMA, ALIGNMENT = math.radians(5), math.radians(10)
UPRIGHT = math.cos(math.radians(30))  # an axis nearer to the vertical has no heading to speak of
ANCHOR_SIGMAS = 30.0  # of an innovation: an offset this uncertain takes all of it
# A reading that carries the state is also measured against it, with its errors. These only have to exceed them.
LOOSE_TURN, LOOSE_SPEED_MPS = math.radians(20), 3.0
TURNING_S, CLIMB_MPS = 20.0, 1.5  # for how long a velocity lasts, where nothing tells of it for seconds
TURN_LASTS_S = 1.0  # the correlation time of the acceleration in a turn, where nothing measures it
SLOWEST_CRUISE_MPS, FASTEST_CRUISE_MPS = 6.0, 30.0
POSITION_WALK_M2PS = 0.01**2
STEP_S = 0.25  # shorter steps add little; with longer ones, a sound accelerometer gets the blame in hard turns


class Filter:
    def __init__(self, first: Motion, settings: Settings) -> None:
        has_attitude, has_heading = "attitude" not in first.stale, settings.start_heading_deg >= 0
        self.knows_north = has_attitude or has_heading
        self._needs_north = False  # a source that counts from north has spoken
        self._R_wb = first.R_wb if has_attitude else _levelled(first, settings)
        layout = Layout()
        layout.add([0.0] * 3)
        layout.add([FIRST_SPEED_SIGMA_MPS] * 3, first.velocity)
        heading_sigma = START_HEADING_SIGMA * has_heading  # with no north, the first heading is zero by definition
        layout.add([FIRST_ATTITUDE_SIGMA] * 3 if has_attitude else [FIRST_ATTITUDE_SIGMA / 2] * 2 + [heading_sigma])
        self.imu, self.attitude, self.gnss = Imu(layout), InsAttitude(layout, first), Gnss(layout)
        self.velocity = InsVelocity(layout, first, settings)
        self.barometer, self.magnetometer = Barometer(layout), Magnetometer(layout)
        self.odometry_error, self.surface = OdometryError(layout), Surface(layout)
        self.loop_closure, self.scene = LoopClosure(layout), SceneDepth(layout)
        self.camera = CameraErrors(layout, settings, self.scene)
        self.zero_velocity = ZeroVelocity(self.scene, is_vouched_for=not settings.velocity_independent)
        self.rangefinder = Rangefinder(layout, self.scene)
        self._sensors = [each for each in vars(self).values() if isinstance(each, Sensor)]
        self.faults = FaultStates(
            layout, {name: states for each in self._sensors for name, states in each.biases.items()}
        )
        self._sensors.append(self.faults)
        self.camera.add_lens(layout)
        self._cruise_mps = SLOWEST_CRUISE_MPS
        self.size = len(layout.mean)
        self.belief = Belief(Gaussian(np.array(layout.mean), np.diag(layout.variance)))
        self.belief.level_pairs += [self.loop_closure.error.start, self.surface.velocity.start]
        self.inputs, self._rate, self._acceleration = first, first.angular_velocity, np.zeros(3)
        self._watch_for_north(first)
        self._is_inertial = first.imu is not None and not self.seeks_north
        self._stepped, self._waiting = first, list[Motion]()  # the last step's motion, and those since
        self._coasted: Nominal | None = None
        self.drops_imu = False  # the INS's attitude does better than its rates and accelerations
        self._drops_velocity = False
        self.flown_m, self._unaccounted = 0.0, np.zeros(3)

    @property
    def nominal(self) -> Nominal:
        if self._coasted:
            return self._coasted
        x = self.belief.posterior.mean[: self.size].copy()
        return Nominal(x, rotations.exp(x[ATTITUDE]).dot(self._R_wb), self._rate, self._acceleration, self._is_inertial)

    @property
    def covariance(self) -> np.ndarray:
        return self.belief.posterior.covariance[: self.size, : self.size]

    @property
    def is_current(self) -> bool:
        """Whether the belief is at the time of the last inputs."""
        return not self._waiting

    @property
    def is_sound(self) -> bool:
        mean, variances = self.belief.posterior.mean, self.belief.posterior.covariance.diagonal()
        return math.isfinite(mean.sum() + variances.sum() + self._R_wb.sum()) and variances.min() > -1e-9

    @property
    def seeks_north(self) -> bool:
        """Whether fixes or a velocity are coming that the IMU and the camera cannot yet be turned to."""
        return self._needs_north and not self.knows_north

    @property
    def lacks_north(self) -> bool:
        """Whether the heading counts from the first one, since nothing tells of north."""
        return not (self.knows_north or self._needs_north)

    @property
    def is_constant_velocity(self) -> bool:
        """Whether nothing carries the velocity."""
        return not self._is_inertial and "velocity" in self.inputs.stale

    def advance(self, motion: Motion) -> np.ndarray:
        """Move on to the end of a motion, and return the travel without this step's corrections."""
        motion = motion._replace(imu=None) if self.drops_imu else motion
        motion = motion._replace(stale=(*motion.stale, "velocity")) if self._drops_velocity else motion
        if not motion.dt:  # the first, which has only readings
            self.inputs = self._stepped = motion
            self._measure(motion)
            return np.zeros(3)
        is_alike = coasting.are_alike(self.inputs, motion)
        if not is_alike:
            self.catch_up()
        last, self.inputs = self.inputs, motion
        self._waiting.append(motion)
        if not (is_alike and self._may_coast(motion)):
            return self.catch_up()
        before = self.nominal
        self._coasted = coasting.coasted(before, last, motion, self.imu)
        return self._coasted.position - before.position

    def catch_up(self) -> np.ndarray:
        """Step over the waiting motions, and return the travel that was not yet coasted.

        Call it before any change to the belief.
        """
        if not self._waiting:
            return np.zeros(3)
        done = self._coasted.position - self.belief.posterior.mean[POSITION] if self._coasted else 0.0
        motion, self._waiting, self._coasted = coasting.joined(self._waiting), [], None
        return self._step(motion) - done

    def _may_coast(self, motion: Motion) -> bool:
        is_carried = self._is_inertial or (motion.imu is None and not {"attitude", "velocity"} & {*motion.stale})
        is_due = motion.t - self._stepped.t > STEP_S
        is_watched = motion.map_fix or (self._is_inertial and self.zero_velocity.may_stand)
        return is_carried and not (is_due or is_watched)

    def _step(self, motion: Motion) -> np.ndarray:
        self._take_first_north(motion)
        self._watch_for_north(motion)
        self._is_inertial = self.belief.turns_freely = motion.imu is not None and not self.seeks_north
        now = self.nominal
        self.belief.move(ATTITUDE, -now.x[ATTITUDE])
        now.x[ATTITUDE] = 0
        step = Transition(self.size, motion.dt)
        for sensor in self._sensors:
            sensor.process(step, motion, now)
        travel, delta_v = self._carry(step, motion, now)
        step.walk[POSITION] += POSITION_WALK_M2PS * motion.dt
        shift = np.zeros(self.size)
        shift[MOTION] = np.concatenate([now.position + travel, now.velocity + delta_v, now.x[ATTITUDE]])
        shift[MOTION] -= step.F[MOTION].dot(now.x)
        self.belief.propagate(step.F, shift, step.noise())
        self._stepped, self._acceleration = motion, delta_v / motion.dt
        self.flown_m, self._unaccounted = self.flown_m + math.hypot(*travel.tolist()), self._unaccounted + travel
        self._measure(motion)
        if motion.map_fix or "velocity" not in motion.stale:
            self._cruise_mps = min(
                max(self._cruise_mps, math.hypot(*self.belief.posterior.mean[VELOCITY])), FASTEST_CRUISE_MPS
            )
        return travel

    def exposure(self, shot: TimedFrame) -> Exposure:
        """Return the motion at the time offset that is estimated now, which in a replay is not that of the shot."""
        offset_s, position, velocity, R_wb, rate = self._at_offset(shot)
        late_s = self.camera.time_offset_s(self.belief.posterior.mean) - offset_s
        return Exposure(
            offset_s + late_s, position + late_s * velocity, velocity, rotations.exp(late_s * rate).dot(R_wb), rate
        )

    def _at_offset(self, shot: TimedFrame) -> Exposure:
        now, motion = self.nominal, self.inputs
        if shot.imu is not None and motion.imu is not None:
            R_wb, travel, delta_v, _ = self.imu.integrate(shot.imu, now)
            rate = R_wb.dot(self.imu.rate(shot.imu.last_rate, now.x))
            return Exposure(shot.offset_s, now.position + travel, now.velocity + delta_v, R_wb, rate)
        if motion.imu is not None and abs(shot.offset_s) < NEAR_S:
            R_wb = rotations.exp(shot.offset_s * now.rate).dot(now.R_wb)
            return Exposure(shot.offset_s, now.position + shot.offset_s * now.velocity, now.velocity, R_wb, now.rate)
        travel, correction = shot.offset_s * now.velocity, now.R_wb.dot(motion.R_wb.T)
        if "velocity" not in motion.stale:
            travel += shot.travel - shot.offset_s * motion.velocity
        R_wb, rate = correction.dot(shot.R_wb), correction.dot(shot.angular_velocity)
        return Exposure(shot.offset_s, now.position + travel, now.velocity, R_wb, rate)

    def camera_pose(self, shot: TimedFrame) -> CameraPose:
        return self.camera.pose(self.exposure(shot), self.belief.posterior.mean)

    def clone(self, shot: TimedFrame, is_photo: bool, is_over_fluid: bool) -> Clone:
        x = self.nominal.x
        clone = self.camera.clone(self.exposure(shot), x, is_photo)
        clone.noise[:3, :3] += EYE * (is_over_fluid * FLUID_JITTER * self.scene.depth(x)) ** 2
        return clone

    def account_for_travel(self, sigma: float) -> None:
        """Apply the odometry error to the travel since the last call, over which that error had this sigma."""
        travel, self._unaccounted = self._unaccounted, np.zeros(3)
        self.odometry_error.apply(self.belief, travel, self.scene.depth(self.belief.posterior.mean), sigma)

    def steps(self, of_motion: np.ndarray) -> np.ndarray:
        """Extend sudden changes (n, 9) of the motion by those of the sensors' errors that would have hidden them."""
        steps = np.zeros((len(of_motion), self.size))
        steps[:, MOTION] = of_motion
        for sensor in self._sensors:
            sensor.follow(steps)
        return steps

    def turn_heading(self, angle: float, sigma: float) -> None:
        """Turn the heading, and that of the INS with it, by an angle that has this sigma."""
        self._turn(angle)
        self.belief.move(self.attitude.heading, angle)
        self.belief.inflate(self.steps(sigma * np.eye(9)[8:]))

    def set_north(self, angle: float, sigma: float) -> None:
        self._turn(angle)
        self.belief.inflate_states(ATTITUDE, np.array([sigma / 2, sigma / 2, 0]))
        steps = self.steps(sigma * np.eye(9)[8:])
        steps[:, self.attitude.heading] = 0
        self.belief.inflate(steps)
        self.knows_north = True

    def drop_velocity(self) -> None:
        """Do without the INS's velocity, and forget what it has said."""
        self._drops_velocity = True
        self.belief.inflate_states(VELOCITY, FIRST_SPEED_SIGMA_MPS)

    def _watch_for_north(self, motion: Motion) -> None:
        """Give up the velocity that was learnt from an arbitrary heading, once a source needs the true one."""
        if self.lacks_north and (motion.map_fix or "velocity" not in motion.stale):
            self._needs_north = True
            self.belief.inflate_states(VELOCITY, FIRST_SPEED_SIGMA_MPS * bool(motion.dt))

    def _take_first_north(self, motion: Motion) -> None:
        """Take north from an attitude that comes late, or from an autopilot that aligns its heading while it stands."""
        is_waiting = self.zero_velocity.is_standing and not self.zero_velocity.has_flown
        if "attitude" not in motion.stale and (is_waiting or not self.knows_north):
            error = rotations.tilt_and_heading(self.nominal.R_wb.dot(motion.R_wb.T))[2]
            if not self.knows_north or abs(error) > ALIGNMENT:
                self.set_north(-error, FIRST_ATTITUDE_SIGMA)

    def set_tilt(self, up: np.ndarray) -> None:
        """Linearise at the attitude whose up, in the body, is this. The heading and the covariance stay."""
        now = self.nominal
        self.belief.move(ATTITUDE, -now.x[ATTITUDE])
        self._R_wb = rotations.between(now.R_wb.dot(up), EYE[2]).dot(now.R_wb)

    def _turn(self, angle: float) -> None:
        now = self.nominal
        self.belief.move(ATTITUDE, -now.x[ATTITUDE])
        self._R_wb = rotations.exp(np.array([0, 0, angle])).dot(now.R_wb)
        self.magnetometer.turn(self.belief, angle)

    def _carry(self, step: Transition, motion: Motion, now: Nominal) -> tuple[np.ndarray, np.ndarray]:
        """Turn the nominal attitude, fill in the process model, and return the travel and the change of velocity."""
        last, dt, missing = self._stepped, motion.dt, self._stepped.stale + motion.stale
        if motion.imu is not None:
            self._R_wb, travel, delta_v, _ = self.imu.carry(step, motion.imu, now, now.is_inertial)
            self._rate = self._R_wb.dot(self.imu.rate(motion.imu.last_rate, now.x))
            if now.is_inertial:
                return travel, delta_v
        else:
            self._R_wb, self._rate = coasting.turned_with_ins(now, last, motion)
            step.walk[ATTITUDE] += LOOSE_TURN**2 * (dt if "attitude" in motion.stale else 1.0)
        step.F[POSITION, VELOCITY] = EYE * dt
        if "velocity" in missing and dt > LONGEST_STEP_S / 2:  # between photos it may well have turned round
            step.markov(VELOCITY, 0.0, TURNING_S)
            delta_v = now.velocity * math.expm1(-dt / TURNING_S)
            step.add_velocity_noise(np.array([self._cruise_mps**2] * 2 + [CLIMB_MPS**2]) * (2 * dt / TURNING_S))
            return (now.velocity + delta_v / 2) * dt, delta_v
        if "velocity" in missing:
            turn_rate = self._rate[2] if motion.imu is None else 0.0  # a gyro that lacks north may have any bias
            centripetal_mps2 = turn_rate * math.hypot(*now.velocity[:2].tolist())  # if the course follows the nose
            step.add_velocity_noise((HELD_WALK + centripetal_mps2**2 * TURN_LASTS_S) * dt)
            return now.velocity * dt, np.zeros(3)
        step.add_velocity_noise(LOOSE_SPEED_MPS**2, 1 / 4)
        return coasting.moved_with_ins(now, last, motion)

    def _measure(self, motion: Motion) -> None:
        if motion.field is not None and not self.seeks_north:
            self.magnetometer.begin(self.belief, motion.field, self.nominal.R_wb)
        now, P = self.nominal, self.covariance
        offered = [each for sensor in self._sensors for each in sensor.measure(motion, now, P)]
        if motion.imu is not None and motion.dt and self.seeks_north:
            offered.append(plumb_line(motion.imu.mean_force, now, motion.dt))
        if taken := [self._admitted(each) for each in offered]:
            H = np.concatenate([each.H for each in taken])
            moved = self.belief.posterior.mean[: self.size] - now.x  # by the anchors
            residual = np.concatenate([each.residual for each in taken]) - H.dot(moved)
            self.belief.measure(H, residual, np.concatenate([each.noise for each in taken]))

    def _admitted(self, measurement: Measurement) -> Measurement:
        """Gate a reading, or else let its anchor take all of it."""
        if measurement.anchor is None:
            return measurement.gated(self.covariance)
        sigmas = np.sqrt(measurement.covariance(self.covariance).diagonal())
        self.belief.move(measurement.anchor, measurement.residual)
        self.belief.inflate_states(measurement.anchor, ANCHOR_SIGMAS * sigmas)
        return measurement


def _levelled(first: Motion, settings: Settings) -> np.ndarray:
    """Return the attitude whose up is the specific force, and whose nose points along the start heading, or else east.

    The nose is the body's x axis. Where the IMU stands on end, it is the camera's axis or the top of its image.
    """
    force = EYE[2] if first.imu is None else first.imu.mean_force
    up, R_bc = force / size if (size := math.hypot(*force.tolist())) else EYE[2], Mount.of(settings).R_bc
    nose = next(axis for axis in (EYE[0], R_bc[:, 2], -R_bc[:, 1]) if abs(axis.dot(up)) < UPRIGHT)
    left = np.cross(up, nose) / math.sqrt(1 - nose.dot(up) ** 2)
    yaw = math.radians(90 - settings.start_heading_deg) if settings.start_heading_deg >= 0 else 0.0
    return rotations.exp(yaw * EYE[2]).dot(np.array([np.cross(left, up), left, up]))
