"""A drift model as it is stored and sent."""

from gpialignd.alignment.drift import DriftModel
from gpialignd.alignment.evidence import Evidence
from gpialignd.records import Record


class DriftFit(Record):
    sequence: str
    mode: str
    corrector: str
    unit: str
    tolerance: float
    fitted_at: str
    model: DriftModel
    evidence: Evidence
    """It has no counts of mishaps: tracking uses only the model's slopes, which outlive a zero."""
