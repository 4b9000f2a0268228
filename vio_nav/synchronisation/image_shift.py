"""Measures the shift between two images, by the phase correlation of small copies."""

import math

import cv2
import numpy as np

from vio_nav.core.samples import Frame

BLANK_CONTRAST = 2.0  # grey levels
LEAST_PEAK = 0.2


def image_shift(before: Frame, now: Frame, size: tuple[int, int] = (96, 64)) -> complex:
    """Measure the shift as x + iy in image widths. It is infinite if the views differ, and zero if both are blank."""
    sketches = [np.float32(cv2.resize(each.image, size, interpolation=cv2.INTER_AREA)) for each in (before, now)]
    if max(float(np.std(each)) for each in sketches) < BLANK_CONTRAST:
        return 0.0
    shift, peak = cv2.phaseCorrelate(*sketches, cv2.createHanningWindow(size, cv2.CV_32F))  # type: ignore[call-overload]
    return complex(*shift) / size[0] if peak > LEAST_PEAK else math.inf
