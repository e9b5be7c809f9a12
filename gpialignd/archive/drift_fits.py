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
    """Tracking uses only the model's slopes, which outlive a lost zero but not a new response."""
