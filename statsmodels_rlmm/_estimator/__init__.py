"""From a `Problem` to `Estimates`, by the Robust Scoring Equations (Koller 2013).

Koller, M. (2013). Robust Estimation of Linear Mixed Models. Dissertation, ETH Zurich.
Koller, M. (2016). robustlmm. Journal of Statistical Software 75(6).
"""
