"""What is flown, in which weather, and with which faults."""

from typing import NamedTuple

import numpy as np

from vio_nav.core.geodesy import Place

HOME = Place(47.0, 8.0, 400.0)
DECLINATION = 0.05  # radians, at HOME
HEIGHT_M, SPEED_MPS = 55.0, 8.0
GRID = ((0, 200), (50, 200), (50, 0), (100, 0), (100, 200), (150, 200), (150, 0))  # east and north
SWITCH_AFTER_S = 1.0  # from the loss of GNSS to the pilot's switch


class Scenario(NamedTuple):
    waypoints: tuple[tuple[float, float], ...] = GRID
    loss_after_m: float = 300.0  # of flight; negative for no receiver at all
    node_after_m: float = 0.0
    blind_s: tuple[float, float] = (0.0, 0.0)  # after the loss

    @property
    def has_gnss(self) -> bool:
        return self.loss_after_m >= 0


SCENARIOS = {
    "switch": Scenario(),
    "blind": Scenario(blind_s=(22.0, 32.0)),
    "restart": Scenario(node_after_m=150.0),  # the loss comes RESTART_LEAD_S after the node
    "no-gnss": Scenario(GRID[:5], loss_after_m=-1.0),
    "far": Scenario(((540, 730),), loss_after_m=900.0),
}
RESTART_LEAD_S = 20.0

# A calibrated quadcopter that flies its mission by itself.
AIRCRAFT = {
    "FRAME_CLASS": 1,
    "FRAME_TYPE": 0,
    "MOT_THST_HOVER": 0.39,
    "ARMING_CHECK": 1,
    "AUTO_OPTIONS": 3,
    "WPNAV_SPEED": 100 * SPEED_MPS,
    "WPNAV_SPEED_UP": 400,
    "WPNAV_SPEED_DN": 300,
    "LAND_ALT_LOW": 500,
    "SERIAL0_BAUD": 921,
    "SERIAL1_BAUD": 921,
    "SERIAL1_PROTOCOL": 2,
    "SERIAL1_OPTIONS": 1024,
    **{f"INS_ACC{unit}OFFS_{axis}": 0.001 for unit in ("", "2") for axis in "XYZ"},
    **{f"INS_ACC{unit}SCAL_{axis}": 1.001 for unit in ("", "2") for axis in "XYZ"},
    **{
        f"COMPASS_OFS{unit}_{axis}": value
        for unit in ("", "2", "3")
        for axis, value in zip("XYZ", (5, 13, -18), strict=True)
    },
}
# Of a user's parameters only those that shape navigation are taken: the rest describe hardware, or open network ports.
TAKEN_PREFIXES = ("EK3_", "VISO_", "FS_EKF_", "WPNAV_", "WP_", "PSC_", "LAND_", "RTL_")


def conditions(seed: int) -> dict[str, float]:
    """Wind, vibration, the sensors' biases and the compass's error, as the simulator's parameters."""
    rng = np.random.default_rng(seed)
    found = {"SIM_WIND_SPD": 5.0, "SIM_WIND_TURB": 0.5, "SIM_WIND_DIR": rng.uniform(0, 360), "SIM_BARO_RND": 0.2}
    found |= {"COMPASS_AUTODEC": 0, "COMPASS_DEC": DECLINATION + rng.choice([-1, 1]) * rng.uniform(0.03, 0.07)}
    biases = dict(zip("XYZ", rng.uniform(-0.08, 0.08, 3), strict=True))
    for unit in "12":
        found |= {f"SIM_ACC{unit}_BIAS_{axis}": bias for axis, bias in biases.items()}
        found |= {f"SIM_GYR{unit}_SCALE_{axis}": rng.uniform(-0.5, 0.5) for axis in "XYZ"}  # percent
        found |= {f"SIM_ACC{unit}_RND": 1.0, f"SIM_GYR{unit}_RND": 1.0}
    return found
