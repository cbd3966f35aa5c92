"""Sizes past which a specification is refused, before anything large is allocated."""

from .._utils.sparse_matrix import MAX_DENSE_ENTRIES

# Characters in a formula.
MAX_FORMULA_LENGTH = 20_000
# Brackets open at once.
MAX_NESTING = 30
# Operators in a row, as in `x1 + x2 + ...`; patsy recurses once for each.
MAX_CHAIN = 400
# The same inside a term, as in `I(x1 + x2 + ...)`; `ast` recurses three times for each.
MAX_CODE_DEPTH = 275
# Terms after products and powers are expanded.
MAX_TERMS = 2_000
# Factors in one interaction; choosing its contrasts takes time exponential in this.
MAX_INTERACTION = 10
# Random-effect terms, after nested factors are expanded.
MAX_RANDOM_TERMS = 100
# Columns of one random-effect term.
MAX_BLOCK_DIM = 30
# Columns and entries of the fixed-effect matrix. Dummies that stay sparse have no entries.
MAX_FIXED_COLUMNS = 5_000
MAX_FIXED_ENTRIES = MAX_DENSE_ENTRIES
# Columns of sigma_formula, which are dense. The information of their parameters costs their square.
MAX_SIGMA_COLUMNS = 500
# Visits of an unstructured residual covariance, which then has 210 parameters.
MAX_UNSTRUCTURED_VISITS = 20
# Rows behind a sigma, and pairs behind a correlation. With fewer, it ends at 0 or at 1.
MIN_STRATUM_ROWS = 3
