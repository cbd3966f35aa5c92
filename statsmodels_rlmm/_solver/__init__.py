"""Linear algebra on ``G'WG + penalty``, with ``G = [Z Lambda, X]``, in time linear in the rows.

`Layout` orders the unknowns, `cross_products` weights the rows, `Factorization` eliminates and
solves, and `selected_inverse` gives the entries of the inverse that leverages need. The core that
elimination leaves is dense, or for large crossed designs iterative, with an estimated inverse.
"""

from .._utils import COMPLEX_STEP
from .factorization import Factorization
from .gram import Gram, cross_products
from .inverse import SelectedInverse, selected_inverse
from .layout import Layout
from .ordering import CoreTooLargeError, NeedsExactSolverError

__all__ = [
    "COMPLEX_STEP",
    "CoreTooLargeError",
    "Factorization",
    "Gram",
    "Layout",
    "NeedsExactSolverError",
    "SelectedInverse",
    "cross_products",
    "selected_inverse",
]
