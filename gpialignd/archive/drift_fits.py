"""A drift model as it is stored and sent."""

from gpialignd.alignment.drift.model import DriftModel
from gpialignd.alignment.validity.evidence import Evidence
from gpialignd.records import SparseRecord


class DriftFit(SparseRecord):
    absent_when_none = ("rotation_tolerance_deg",)

    sequence: str
    mode: str
    corrector: str
    unit: str
    tolerance: float
    rotation_tolerance_deg: float | None = None
    """If the model turns the mask too. In its error, this much counts as one ``tolerance``."""
    fitted_at: str
    model: DriftModel
    evidence: Evidence
    """Tracking uses only the model's slopes, which outlive a lost zero but not a new response."""
