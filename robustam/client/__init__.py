"""The service, from Python."""

from robustam.client.session import Client

__all__ = ["Client"]
