"""Simulates what moves over the ground: flowing water, vegetation that sways, and cloud.

Each is evaluated on the coarse mesh of rays, as points (rows, columns, 2) in metres east and north.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

TEXELS = 1024  # along a side of each texture, which repeats
SHORE_TEXELS = 6.0  # over which the ground's texture gives way to the water's
WATER_GREY, WATER_CONTRAST = 105.0, 20.0
CLOUD_GREY, CLOUD_CONTRAST, SHADOW_DEPTH = 195.0, 18.0, 0.35
CLOUD_EDGE = 0.6  # from clear to opaque, in sigmas of the density
SUN_SLOPE = np.array([0.3, -0.5])  # metres east and north toward the sun, for each metre up
SWAY_WAVES, SWAY_PERIODS_S = 8, (2.0, 6.0)

ToPixels = Callable[[np.ndarray], np.ndarray]  # from the mesh to float32 at every pixel


class River(NamedTuple):
    """A straight and endless river. A lake is a wide one."""

    width_m: float
    centre_m: tuple[float, float] = (0.0, 0.0)  # a point of its centre line, east and north
    course_deg: float = 90.0  # of the flow, anticlockwise from east
    current_mps: float = 1.0
    shear_m: float = 20.0  # from a bank to the full current
    renewal_s: float = 6.0  # the life of the surface's pattern

    @property
    def downstream(self) -> np.ndarray:
        return np.array([math.cos(math.radians(self.course_deg)), math.sin(math.radians(self.course_deg))])

    def offshore_m(self, points: np.ndarray) -> np.ndarray:
        """Give each point's distance from the nearer bank, which is negative on land."""
        east, north = self.downstream
        return np.asarray(self.width_m / 2 - np.abs((points - self.centre_m) @ np.array([-north, east])))

    def velocity(self, points: np.ndarray) -> np.ndarray:
        share = smoothstep(self.offshore_m(points) / min(self.shear_m, self.width_m / 2))
        return np.asarray(self.current_mps * share[..., None] * self.downstream)


class Overcast(NamedTuple):
    cover: float  # the share of the sky
    height_m: float = 35.0  # above the mean ground
    wind_mps: tuple[float, float] = (3.0, 2.0)  # toward east and north


class Scenery(NamedTuple):
    river: River | None = None
    sway_m: float = 0.0  # the sigma along each axis
    overcast: Overcast | None = None


class Water:
    """A water surface: two patterns that ride the current, each of which fades in and out over `renewal_s`."""

    def __init__(self, river: River, texel_m: float, rng: np.random.Generator) -> None:
        self._river, self._texel_m = river, texel_m
        ripples, patches = _noise(rng, (1.6, 4.0)), _noise(rng, (14.0,))
        foam = np.maximum(ripples + 0.6 * patches - 1.2, 0)
        self._texture = WATER_CONTRAST * _standardised(ripples + 0.5 * patches + 2 * foam)

    def over(self, image: np.ndarray, points: np.ndarray, t: float, to_pixels: ToPixels) -> np.ndarray:
        shore = self._river.offshore_m(points) / (SHORE_TEXELS * self._texel_m) + 0.5
        if shore.max() <= 0:
            return image
        velocity, water = self._river.velocity(points), np.full_like(image, WATER_GREY)
        for half in (0, 1):
            generation, age = divmod(t / self._river.renewal_s + half / 2, 1)
            origins = points - velocity * (age - 0.5) * self._river.renewal_s
            patch = TEXELS * (2 * generation + half) * np.array([0.7548777, 0.5698403])  # never the same twice
            weight = math.sin(math.pi * age)  # the squares of the two sum to one, which keeps the contrast
            water += weight * _looked_up(self._texture, origins / self._texel_m + patch, to_pixels)
        return np.asarray(image + to_pixels(shore).clip(0, 1) * (water - image))


class Sway:
    """Swaying vegetation: gusts cross it as waves, from a tenth of a flying height to two heights long."""

    def __init__(self, sigma_m: float, height_m: float, rng: np.random.Generator) -> None:
        course, self._phases = rng.uniform(0, 2 * np.pi, (2, SWAY_WAVES))
        lengths_m = height_m * np.geomspace(0.1, 2, SWAY_WAVES)
        self._waves = np.array([np.cos(course), np.sin(course)]) * 2 * np.pi / lengths_m
        self._rates = 2 * np.pi / rng.uniform(*SWAY_PERIODS_S, SWAY_WAVES)
        lean = rng.permutation(SWAY_WAVES) * np.pi / SWAY_WAVES
        self._amplitudes = 2 * sigma_m / math.sqrt(SWAY_WAVES) * np.column_stack([np.cos(lean), np.sin(lean)])

    def displacement(self, points: np.ndarray, t: float) -> np.ndarray:
        return np.asarray(np.cos(points @ self._waves + (self._phases - self._rates * t)) @ self._amplitudes)


class Cloud:
    """A thin broken layer that the wind carries, and its shadow."""

    def __init__(self, overcast: Overcast, texel_m: float, rng: np.random.Generator) -> None:
        self._overcast, self._texel_m = overcast, texel_m
        density = _standardised(_noise(rng, (30.0,)) + 0.35 * _noise(rng, (3.0, 8.0)))
        self._opacity = smoothstep((density - float(np.quantile(density, 1 - overcast.cover))) / CLOUD_EDGE + 0.5)
        self._light = self._opacity * (CLOUD_GREY + CLOUD_CONTRAST * _noise(rng, (0.9, 2.5)))

    def over(
        self, image: np.ndarray, points: np.ndarray, eye: np.ndarray, slope: np.ndarray, t: float, to_pixels: ToPixels
    ) -> np.ndarray:
        """Draw the cloud and its shadow over an image.

        `points` are on the ground. `slope` is each ray's travel east and north for a metre down from `eye`.
        """
        blown, height_m = t * np.array(self._overcast.wind_mps), self._overcast.height_m
        shade = _looked_up(self._opacity, (points + SUN_SLOPE * height_m - blown) / self._texel_m, to_pixels)
        image = image * (1 - SHADOW_DEPTH * shade)
        above_m = eye[..., 2:] - height_m
        if above_m.min() <= 0:
            return image
        texels = (eye[..., :2] + slope * above_m - blown) / self._texel_m
        opacity, light = (_looked_up(each, texels, to_pixels) for each in (self._opacity, self._light))
        return np.asarray(image * (1 - opacity) + light)


def smoothstep(x: np.ndarray) -> np.ndarray:
    x = np.clip(x, 0, 1)
    return np.asarray(x * x * (3 - 2 * x))


def _looked_up(texture: np.ndarray, texels: np.ndarray, to_pixels: ToPixels) -> np.ndarray:
    near_zero = texels - TEXELS * (texels[len(texels) // 2, texels.shape[1] // 2] // TEXELS)  # remap counts in 16 bits
    x, y = to_pixels(near_zero[..., 0]), to_pixels(near_zero[..., 1])
    return cv2.remap(texture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def _noise(rng: np.random.Generator, blurs: tuple[float, ...]) -> np.ndarray:
    """Draw a seamless noise texture of unit sigma, with equal power at each blur, in texels."""
    squared = np.fft.fftfreq(TEXELS)[:, None] ** 2 + np.fft.rfftfreq(TEXELS) ** 2
    gain = sum(blur * np.exp(-2 * (np.pi * blur) ** 2 * squared) for blur in blurs)
    return _standardised(np.fft.irfft2(gain * np.exp(2j * np.pi * rng.random(squared.shape))))


def _standardised(values: np.ndarray) -> np.ndarray:
    return np.asarray((values - values.mean()) / values.std(), np.float32)
