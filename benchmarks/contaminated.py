"""The data sets of the contamination study.

Each has y = 1 + 3 x + z + random effects + error. x is standard normal, z is a treatment of half
of the groups g, and sigma is 1. The standard deviations are in `Layout.deviations`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from ideal import ideal_estimates

FIXED = np.array([1.0, 3.0, 1.0])
RANDOM = {
    "intercept": "(1 | g)",
    "slope": "(x | g)",
    "nested": "(1 | g) + (1 | h)",
    "crossed": "(1 | g) + (1 | h)",
}
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t5": lambda rng, n: rng.standard_t(5, n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
}


@dataclass(frozen=True)
class Layout:
    """A design. Nested groups hold three levels of h; crossed ones meet `rows` of its 30 levels."""

    name: str
    groups: int = 40
    rows: int = 10
    group_sd: float = 1.0
    dummies: int = 0  # the levels of a further fixed factor, which has no effect
    errors: str = "normal"  # their distribution, and that of g's intercepts

    def __str__(self):
        details = [f"{self.name}, {self.groups} × {self.rows}"]  # noqa: RUF001
        details += [f"group sd {self.group_sd:g}"] * (self.group_sd != 1)
        details += [f"{self.dummies} dummies"] * (self.dummies > 0)
        return ", ".join(details)

    @property
    def formula(self):
        return f"y ~ x + z{' + C(f)' if self.dummies else ''} + {RANDOM[self.name]}"

    @property
    def deviations(self):
        """Those of g's intercept, of its slope or of h, and of the errors."""
        return np.array([self.group_sd, *[0.7] * (self.name != "intercept"), 1.0])

    def draw(self, rng, kind="rows", share=0.0, shift=15.0):
        """Return a frame in which a share of one kind of unit is shifted, and marked `bad`.

        The kinds are "rows", "groups" (g), "subgroups" (h), "slopes" (of g) and "leverage", where
        x moves by 8/15 of the shift and y keeps its value.
        """
        g = np.repeat(np.arange(self.groups), self.rows)
        n, h = len(g), 3 * g + np.arange(len(g)) % 3
        if self.name == "crossed":
            h = rng.random((self.groups, 30)).argsort(axis=1)[:, : self.rows].ravel()
        x, z = rng.normal(size=n), g % 2
        noise = ERRORS[self.errors]
        y = FIXED @ [np.ones(n), x, z] + self.group_sd * noise(rng, self.groups)[g] + noise(rng, n)
        if self.name == "slope":
            y += 0.7 * rng.normal(size=self.groups)[g] * x
        elif self.name != "intercept":
            y += 0.7 * rng.normal(size=h.max() + 1)[h]
        units = {"groups": g, "slopes": g, "subgroups": h}.get(kind, np.arange(n))
        count = units.max() + 1
        bad = rng.permutation(count)[units] < round(share * count)
        if kind == "leverage":
            x = x + bad * shift * 8 / 15
        else:
            y += bad * shift * (x if kind == "slopes" else 1)
        f = rng.permutation(n) % max(self.dummies, 1)
        return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h, "f": f, "bad": bad})

    def ideal(self, data):
        """Return the ideal estimates of `FIXED` from the good rows, and their standard errors."""
        good = data[~data.bad]
        g, h, f = (pd.get_dummies(good[name]).to_numpy(float) for name in "ghf")
        others = {"intercept": [], "slope": [g * good[["x"]].to_numpy()]}.get(self.name, [h])
        loadings = np.hstack([self.group_sd * g, *(0.7 * each for each in others)])
        exog = np.column_stack([np.ones(len(good)), good.x, good.z, f[:, 1:]])
        return np.array(ideal_estimates(exog, good.y, loadings, np.ones(len(good))))[:, :3]


def reaction_times(rng):
    """Return 30 subjects' 40 times: normal, plus an exponential tail that x makes 40 ms longer."""
    g, x = np.repeat(np.arange(30), 40), np.arange(1200) % 2
    y = 400 + 50 * rng.normal(size=30)[g] + 40 * rng.normal(size=1200)
    return pd.DataFrame({"y": y + rng.exponential(100 + 40 * x), "x": x, "g": g})
