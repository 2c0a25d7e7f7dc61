"""The answer to a recovery: its fields, its trace and its picture."""

from robustam.result.record import Result

__all__ = ["Result"]
