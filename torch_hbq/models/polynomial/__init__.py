"""The family that models the integrand itself, by polynomials of its inputs' laws."""

from torch_hbq.models.polynomial.family import Polynomials

__all__ = ["Polynomials"]
