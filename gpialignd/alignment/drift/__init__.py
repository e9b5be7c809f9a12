"""Following the weather between measurements: gauges, drift models and tracking."""

from gpialignd.alignment.drift.model import fit_drift

__all__ = ["fit_drift"]
