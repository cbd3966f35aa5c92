"""What every stage may use: messages, checks of options, figures and parallel work."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
