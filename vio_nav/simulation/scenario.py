"""Declares and loads scenarios, built in or from a YAML file. docs/simulation.md lists the keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from vio_nav.core.declarations import Declaration, checked_fields, setting
from vio_nav.core.errors import InputError
from vio_nav.core.text_files import flattened, read_yaml
from vio_nav.simulation.scenery import Overcast, River, Scenery

BUILT_IN = Path(__file__).parent / "scenarios"
SHORTEST_S, LONGEST_S = 2.0, 7200.0
LEG = Declaration("legs", (0.0, 0.0, 0.0, 0.0), "", limits=(-LONGEST_S, LONGEST_S))


class Leg(NamedTuple):
    seconds: float
    speed_mps: float
    course_deg: float  # anticlockwise from east
    climb_mps: float = 0.0


@dataclass(frozen=True)
class Scenario:
    legs: tuple[Leg, ...]
    seed: int = setting("seed", 1, "Draws the ground and the sensors' errors.", limits=(0, 2**32))
    aircraft: str = setting(
        "aircraft", "multirotor", "A multirotor also leans to accelerate.", choices=("multirotor", "fixed_wing")
    )
    height_m: float = setting("height_m", 70.0, "At the start, above the mean ground.", limits=(0.5, 3000))
    from_ground: bool = setting(
        "from_ground", False, "Start on the ground. height_m then only sizes the ground's detail."
    )
    gust_m: float = setting("motion.gust_m", 0.6, "Size of the slow sway about the legs.", limits=(0, 10))
    shake_m: float = setting(
        "motion.shake_m", 0.0, "Sigma of a quicker sway, as of a hand or a small MAV.", limits=(0, 1)
    )
    shake_deg: float = setting("motion.shake_deg", 0.0, "Sigma of quick turns about each axis.", limits=(0, 20))
    world: str = setting(
        "world.kind",
        "terrain",
        "Open hills, or level ground with obstacles, or a hall.",
        choices=("terrain", "obstacles", "hall"),
    )
    spacing_m: float = setting(
        "world.spacing_m", 30.0, "Between obstacles. It sizes them, the hall and the texture.", limits=(1, 1000)
    )
    clearance_m: float = setting("world.clearance_m", 4.0, "From the path to any obstacle.", limits=(0.2, 1000))
    relief_m: float = setting("ground.relief_m", 8.0, "Sigma of the ground's elevation.", limits=(0, 500))
    repeat_m: float = setting(
        "ground.repeat_m", 0.0, "The ground looks the same every so far. Zero is several heights.", limits=(0, 1000)
    )
    sway_m: float = setting("ground.sway_m", 0.0, "Sigma of its sway, as of treetops in the wind.", limits=(0, 5))
    water_width_m: float = setting(
        "water.width_m", 0.0, "Of a straight river. A lake is a wide one. Zero is none.", limits=(0, 1e5)
    )
    water_centre_m: tuple[float, float] = setting(
        "water.centre_m", (0.0, 0.0), "A point in midstream, east and north of the start.", limits=(-1e5, 1e5)
    )
    water_course_deg: float = setting(
        "water.course_deg", 90.0, "Of the flow, anticlockwise from east.", limits=(-360, 360)
    )
    current_mps: float = setting("water.current_mps", 1.0, "In midstream.", limits=(0, 10))
    shear_m: float = setting(
        "water.shear_m", 20.0, "The current grows smoothly over this distance from each bank.", limits=(0.1, 1e5)
    )
    renewal_s: float = setting("water.renewal_s", 6.0, "The life of the surface's pattern.", limits=(0.1, 600))
    cloud_cover: float = setting(
        "cloud.cover", 0.0, "Share of the sky under a thin layer, which casts shadows.", limits=(0, 1)
    )
    cloud_height_m: float = setting(
        "cloud.height_m", 35.0, "Above the mean ground. Below it, only the shadows show.", limits=(1, 5000)
    )
    wind_mps: tuple[float, float] = setting(
        "cloud.wind_mps", (3.0, 2.0), "Carries the cloud east and north.", limits=(-50, 50)
    )

    width_px: int = setting("camera.width_px", 640, "Image width.", limits=(96, 4096))
    height_px: int = setting("camera.height_px", 480, "Image height.", limits=(96, 4096))
    field_of_view_deg: float = setting("camera.field_of_view_deg", 72.0, "Across the width.", limits=(20, 110))
    frame_rate_hz: float = setting("camera.rate_hz", 10.0, "Frames a second.", limits=(0.05, 120))
    tilt_deg: float = setting(
        "camera.tilt_deg", 0.0, "The mount, as the estimator is told it: 0 looks down, 90 ahead.", limits=(-180, 180)
    )
    mount_error_deg: tuple[float, float, float] = setting(
        "camera.mount_error_deg",
        (0.5, -0.4, 0.0),
        "A further turn about the body's axes, which it is not told.",
        limits=(-360, 360),
    )
    time_offset_s: float = setting("camera.time_offset_s", 0.0, "Exposure time minus stamp.", limits=(-0.5, 0.5))
    blind_s: tuple[float, float] = setting(
        "camera.blind_s", (0.0, 0.0), "The camera sees haze between these times.", limits=(0, LONGEST_S)
    )
    readout_s: float = setting("camera.readout_s", 0.0, "Of a rolling shutter, from top to bottom.", limits=(-0.1, 0.1))
    focal_error: float = setting(
        "camera.focal_error", 0.0, "Share by which CameraInfo's focal length is too long.", limits=(-0.6, 2)
    )
    legs_in_view: bool = setting("camera.legs_in_view", False, "Two patterned legs cover a fifth of the image.")

    imu_rate_hz: float = setting(
        "imu.rate_hz", 0.0, "Of rates and accelerations. Zero marks them absent.", limits=(0, 1000)
    )
    imu_error: float = setting("imu.error", 1.0, "Their errors, in those of a consumer unit.", limits=(0, 30))
    imu_orientation: bool = setting("imu.orientation", True, "False is a bare IMU, with no attitude.")
    gyro_offset_rps: float = setting(
        "imu.gyro_offset_rps", 0.0, "Size of a further constant bias, in a random direction.", limits=(0, 1)
    )
    magnetometer_rate_hz: float = setting(
        "magnetometer.rate_hz", 0.0, "Of /imu/mag. Zero leaves it out.", limits=(0, 400)
    )
    declination_deg: float = setting(
        "magnetometer.declination_deg", 3.0, "Of magnetic north, east of true north.", limits=(-180, 180)
    )
    inclination_deg: float = setting(
        "magnetometer.inclination_deg", 63.0, "The dip of the field of 48 microtesla.", limits=(-90, 90)
    )
    hard_iron_ut: tuple[float, float, float] = setting(
        "magnetometer.hard_iron_ut",
        (1.0, -0.7, 1.5),
        "A constant offset in the body, in microtesla.",
        limits=(-500, 500),
    )
    magnetometer_noise_ut: float = setting("magnetometer.noise_ut", 0.3, "Sigma of each sample.", limits=(0, 50))
    gnss_rate_hz: float = setting("gnss.rate_hz", 0.0, "Of /gnss/fix. Zero leaves it out.", limits=(0, 50))
    gnss_error_m: float = setting("gnss.error_m", 1.0, "Sigma of its slow horizontal error.", limits=(0, 50))
    gnss_origin: tuple[float, float, float] = setting(
        "gnss.origin",
        (47.0, 8.0, 350.0),
        "Latitude, longitude and altitude of the truth's origin.",
        limits=(-180, 9000),
    )

    ins_rate_hz: float = setting("ins.rate_hz", 50.0, "Of attitude and velocity.", limits=(5, 400))
    outage_s: float = setting("ins.outage_s", 20.0, "When GNSS is lost.", limits=(0, 2 * LONGEST_S))
    acceleration_error_mps2: float = setting(
        "ins.acceleration_error_mps2", 0.015, "Sigma of the unaided acceleration error.", limits=(0, 1)
    )
    heading_bias_deg: float = setting("ins.heading_bias_deg", 2.0, "INS heading minus truth.", limits=(-180, 180))
    tilt_error_deg: float = setting(
        "ins.tilt_error_deg", 0.2, "Sigma of the wandering tilt error. The heading's is twice this.", limits=(0, 10)
    )
    compass_error_deg: float = setting(
        "ins.compass_error_deg", 0.0, "The part of the heading error that changes with the heading.", limits=(0, 45)
    )
    reports_variance: bool = setting("ins.reports_variance", True, "False leaves every covariance at zero.")
    coast_s: float = setting(
        "ins.coast_s",
        14400.0,
        "For how long after the outage a velocity is sent.",
        limits=(-2 * LONGEST_S, 2 * LONGEST_S),
    )
    has_velocity: bool = setting("ins.velocity", True, "False sends no velocity at all.")
    has_baro: bool = setting("baro.present", True, "False sends no pressure.")
    baro_suction: float = setting(
        "baro.suction", 0.0, "Share of the dynamic pressure that it reads too.", limits=(-1, 1)
    )
    baro_noise_m: float = setting("baro.noise_m", 0.25, "Sigma of each sample.", limits=(0, 10))
    baro_drift_m: float = setting("baro.drift_m", 0.8, "Sigma of the slow drift.", limits=(0, 50))

    @property
    def duration_s(self) -> float:
        return math.fsum(leg.seconds for leg in self.legs)

    @property
    def velocity_ends_s(self) -> float:
        return self.outage_s + self.coast_s if self.has_velocity else 0.0

    @property
    def mount_rpy_deg(self) -> tuple[float, float, float]:
        """The value of the setting camera.mount_rpy_deg for this tilt."""
        return 0.0, -self.tilt_deg, 0.0

    @property
    def scenery(self) -> Scenery:
        river = River(
            self.water_width_m,
            self.water_centre_m,
            self.water_course_deg,
            self.current_mps,
            self.shear_m,
            self.renewal_s,
        )
        overcast = Overcast(self.cloud_cover, self.cloud_height_m, self.wind_mps)
        return Scenery(river if river.width_m else None, self.sway_m, overcast if overcast.cover else None)


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.yaml"))


def load_scenario(name_or_path: str, overrides: Mapping[str, object] | None = None) -> Scenario:
    path = BUILT_IN / f"{name_or_path}.yaml" if name_or_path in built_in_names() else Path(name_or_path)
    if not path.suffix and not path.is_file():
        raise InputError(f"There is no scenario {name_or_path!r}. Give a YAML file or: {', '.join(built_in_names())}.")
    return scenario_from({**flattened(read_yaml(path), path), **(overrides or {})})


def scenario_from(values: Mapping[str, object]) -> Scenario:
    fields = checked_fields(Scenario, {name: value for name, value in values.items() if name != "legs"})
    rows = values.get("legs")
    if not isinstance(rows, list) or not rows:
        raise InputError("A scenario needs `legs`: a list of [seconds, speed in m/s, course in degrees, climb in m/s].")
    scenario = Scenario(tuple(Leg(*LEG.checked(row)) for row in rows), **fields)
    if any(leg.seconds <= 0 or not 0 <= leg.speed_mps <= 100 or abs(leg.climb_mps) > 30 for leg in scenario.legs):
        raise InputError("Each leg needs a positive time, a speed from 0 to 100 m/s and a climb within 30 m/s.")
    if not SHORTEST_S <= scenario.duration_s <= LONGEST_S:
        raise InputError(f"The legs last {scenario.duration_s:g} s. They must last {SHORTEST_S:g} to {LONGEST_S:g} s.")
    if abs(scenario.gnss_origin[0]) > 89:
        raise InputError("The latitude of gnss.origin must be within 89 degrees.")
    if not (scenario.imu_orientation or scenario.imu_rate_hz):
        raise InputError("With imu.orientation off, the IMU sends nothing. Set imu.rate_hz.")
    if scenario.world != "terrain" and (scenario.scenery != Scenery() or scenario.repeat_m):
        raise InputError("Water, cloud, sway and ground that repeats need world.kind: terrain.")
    return scenario
