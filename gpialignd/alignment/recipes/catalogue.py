"""What the configured sequences are: their recipes, their alignments and their order."""

from gpialignd.alignment.recipes.base import Recipe
from gpialignd.alignment.recipes.registry import RECIPES, find_recipe
from gpialignd.alignment.settings import AlignmentSettings

_ANY_OTHER = ""
_OPTICAL_ORDER = (
    *("telescope-pupil", "ao-wfs", "apodizer", "apodizer-howfs", "lyot"),
    *(_ANY_OTHER, "focus", "star", "focal-mask"),
)
"""The star comes last, since its sensor looks through all the masks."""


def recipe_of(settings: AlignmentSettings, measurement: str) -> Recipe:
    return find_recipe(settings.recipe_name(measurement))


def alignment_of(settings: AlignmentSettings, sequence: str) -> str:
    """The name of its status row. A stored sequence may since have left the configuration."""
    if sequence not in settings.sequences:
        return RECIPES[sequence].aligns if sequence in RECIPES else sequence
    is_renamed = settings.recipe_name(sequence) != sequence
    return sequence if is_renamed else find_recipe(sequence).aligns


def sensors_of_all(settings: AlignmentSettings) -> set[str]:
    sequences = [settings.sequences[name] for name in sequences_of_all(settings)]
    holds = [settings.measurement(each.hold) for each in sequences if each.hold]
    return {each.sensor for each in (*sequences, *holds)}


def sequences_of_all(settings: AlignmentSettings) -> tuple[str, ...]:
    """As configured, or else one sequence for each alignment, in optical order."""
    if settings.all is not None:
        return settings.all
    by_alignment: dict[str, str] = {}
    for name in _in_optical_order(settings):
        by_alignment.setdefault(alignment_of(settings, name), name)
    return tuple(by_alignment.values())


def shown_sequences(settings: AlignmentSettings) -> dict[str, str]:
    """By alignment. Of two sequences for one, the status goes by the one that ``all`` runs."""
    names = (*_in_optical_order(settings), *sequences_of_all(settings))
    return {alignment_of(settings, name): name for name in names}


def _in_optical_order(settings: AlignmentSettings) -> list[str]:
    """Sequences that have the same place keep the order of the file."""

    def place(sequence: str) -> int:
        is_common = sequence in ("focus", "focal-mask")  # A file may use these for its own ends.
        names = (sequence, settings.recipe_name(sequence), _ANY_OTHER)[is_common:]
        return next(_OPTICAL_ORDER.index(name) for name in names if name in _OPTICAL_ORDER)

    return sorted(settings.sequences, key=place)
