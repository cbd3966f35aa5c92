"""From a `Design` to `Estimates`: maximum likelihood, REML and the Robust Scoring Equations."""
