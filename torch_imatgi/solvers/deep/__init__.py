"""DeepIMATGI, and the parts that only it uses. Inside, values are (nodes, signals, time, channels)."""

from .model import DeepIMATGI

__all__ = ["DeepIMATGI"]
