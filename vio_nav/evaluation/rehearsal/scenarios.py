"""What is flown, in which weather, and with which faults."""

from typing import NamedTuple

import numpy as np

from vio_nav.core.geodesy import Place
from vio_nav.simulation.scenery import River

HOME = Place(47.0, 8.0, 400.0)
DECLINATION = 0.05  # radians, at HOME
GRID = ((0, 200), (50, 200), (50, 0), (100, 0), (100, 200), (150, 200), (150, 0))  # east and north
SWITCH_AFTER_S = 1.0  # from the loss of GNSS to the pilot's switch
RESTART_LEAD_S = 20.0
WIND_MPS = 5.0


class Scenario(NamedTuple):
    waypoints: tuple[tuple[float, float], ...] = GRID
    loss_after_m: float = 300.0  # of flight; negative for no receiver at all
    node_after_m: float = 0.0
    blind_s: tuple[float, float] = (0.0, 0.0)  # after the loss
    hover_s: float = 0.0  # at the first waypoint
    river: River | None = None
    height_m: float = 55.0
    speed_mps: float = 8.0

    @property
    def has_gnss(self) -> bool:
        return self.loss_after_m >= 0


SCENARIOS = {
    "switch": Scenario(),
    "blind": Scenario(blind_s=(22.0, 32.0)),
    "restart": Scenario(node_after_m=150.0),  # the loss comes RESTART_LEAD_S after the node
    "no-gnss": Scenario(GRID[:5], loss_after_m=-1.0),
    "far": Scenario(((540, 730),), loss_after_m=900.0),
    "water": Scenario(  # from its middle, the camera sees neither bank
        ((0, 280), (0, 390)),
        loss_after_m=150.0,
        hover_s=30.0,
        river=River(120.0, (0.0, 280.0), course_deg=0.0, current_mps=1.3),
    ),
}


def weather(rng: np.random.Generator) -> tuple[float, float]:
    """The bearing from which the wind blows in degrees, and a declination that is 2 to 4 degrees off, in radians."""
    return rng.uniform(0, 360), DECLINATION + rng.choice([-1, 1]) * rng.uniform(0.03, 0.07)
