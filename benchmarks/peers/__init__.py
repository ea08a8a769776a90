"""jaxenkf beside cuthbert and DAPPER on the same work, for each replicate and cycle."""

from .comparison import run

__all__ = ["run"]
