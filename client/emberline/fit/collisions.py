"""CIA for a window that may reach beyond its table's wavenumbers."""

import warnings

import numpy as np

from emberline.config.schema import AtmosphereSection
from emberline.service.connection import Service
from emberline_core.cia import Cia
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid

_EVERYWHERE = Grid((1.0, 1e5), "cm-1", 8000)
_NONE = -130.0  # ln of a coefficient, in cm-1 per amagat squared, that stands for zero
_NEGLIGIBLE = 0.01  # of a table's peak


def fetch_cia(service: Service, source: str, grid: Grid, section: AtmosphereSection) -> Cia:
    """Unless `cia_outside` decides, it is zero beyond ends at which the table has died away."""
    try:
        return service.cia(source, grid, outside=section.cia_outside)
    except EmberlineError as error:
        if "cia_outside" in section.model_fields_set or 'outside = "zero"' not in str(error):
            raise
        whole = service.cia(source, _EVERYWHERE, outside="zero")
        logarithm, wavenumber = np.asarray(whole._log_coefficient, float), _EVERYWHERE.wavenumber
        is_held = logarithm.max(axis=0) > _NONE
        # Runs of points are held and not held by turns. An end counts if the run beyond it meets the window.
        run, changes = np.cumsum(np.r_[0, np.diff(is_held)]), np.flatnonzero(np.diff(is_held))
        first, last = np.searchsorted(wavenumber, grid.bounds)
        ends = (changes + ~is_held[changes])[
            np.isin(run[changes + is_held[changes]], run[max(first - 1, 0) : last + 1])
        ]
        share = np.exp(logarithm[:, ends] - logarithm.max(axis=1, keepdims=True)).max(initial=0)
        if not ends.size or share > _NEGLIGIBLE:
            raise
    message = (
        f"The {'-'.join(whole.pair)} CIA is taken as zero beyond "
        f"{' and '.join(f'{1e4 / each:.3g}' for each in wavenumber[ends])} um, where its table ends at "
        f"{100 * share:.1g} % of its peak or less."
    )
    warnings.warn(message, EmberlineWarning, stacklevel=1)
    return service.cia(source, grid, outside="zero")
