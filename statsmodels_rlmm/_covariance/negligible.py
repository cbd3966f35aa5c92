"""When a variance or a leverage is negligible.

A variance here is a multiple of its term's sampling variance: that of a block's estimate from an
average number of rows. A small one about equals its effects' leverage, so the two share a scale.
The thresholds are listed in the order that they must keep.
"""

# Takes the place of a zero variance in row-by-row derivatives, which divide by its root.
STAND_IN = 1e-20
# The leverage of a direction that the fixed effects absorb. Its variance stays as it is.
NO_LEVERAGE = 1e-13
# Keeps U invertible while a likelihood is maximised. It must not lift an estimate above ZERO.
RIDGE = 1e-9
# The robust iteration holds a collapsed variance here, where the other equations keep a meaning.
FLOOR = 1e-8
# A smaller classical estimate is reported as zero. Solves give a zero variance this leverage,
# since their rounding error is 1e-16 over it.
ZERO = 1e-7
# A smaller robust estimate goes to FLOOR, and is reported as zero.
COLLAPSED = 1e-6
# A smaller reliability is that of a collapsed variance, and is reported as zero.
NO_RELIABILITY = 2e-6
# The least leverage on a profile, whose gradient has a rounding error of 1e-16 over its square.
PROFILE_LEVERAGE = 1e-5
# Traces have that error too. Below this leverage they are extrapolated from larger variances.
TRACE_LEVERAGE = 1e-4

# Below this share of its variance, a row's error has vanished beside its random effects.
VANISHED_ERROR = 2e-4

# The mirror image: a residual variance of zero is held at this share of the random effects'
# variance. Below it, the information about the variances is lost in rounding.
RESIDUAL_FLOOR = 1e-6
