"""A continuation method for smooth objectives under linear equality constraints."""

from vio_nav.solver.continuation import minimize

__all__ = ["minimize"]
