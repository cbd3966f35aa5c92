"""What every stage may use: messages, checks of options, figures and parallel work."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Adding COMPLEX_STEP * 1j * direction to a matrix puts COMPLEX_STEP times the derivative of any
# result into its imaginary part, exactly to rounding.
COMPLEX_STEP = 1e-30
