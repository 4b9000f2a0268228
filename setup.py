"""The pip install. colcon builds with CMakeLists.txt instead, which also generates the status message."""

from setuptools import setup

setup()
