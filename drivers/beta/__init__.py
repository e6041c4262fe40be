"""Reduced partition function ratios against temperature, to a stated precision."""

from drivers.beta.driver import Beta

__all__ = ["Beta"]
