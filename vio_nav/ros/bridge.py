"""Raw images through cv_bridge where it imports and works, and through NumPy where it does not."""

import io
from contextlib import redirect_stderr, suppress
from typing import Any

import numpy as np
from sensor_msgs.msg import Image

from vio_nav.messages import images


def choose_unpacker() -> images.Unpacker:
    """Builds of cv_bridge exist that fail under NumPy 2, or that ignore the row step, so it is tried first."""
    probe = Image(height=2, width=2, encoding="mono16", is_bigendian=1, step=6, data=bytes(range(12)))
    try:
        with redirect_stderr(io.StringIO()):
            from cv_bridge import CvBridge

            bridge = CvBridge()
            if not np.array_equal(bridge.imgmsg_to_cv2(probe), images.unpack(probe)):
                return images.unpack
    except Exception:
        return images.unpack

    def unpack(message: Any) -> np.ndarray:
        with suppress(Exception):  # an encoding that it lacks, or a corrupt image, which NumPy's path will name
            pixels = bridge.imgmsg_to_cv2(message)
            if pixels.size == message.height * message.width * images.layout_of(message.encoding).channels:
                return np.ascontiguousarray(pixels)
        return images.unpack(message)

    return unpack
