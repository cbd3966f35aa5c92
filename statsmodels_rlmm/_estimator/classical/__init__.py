"""Maximum likelihood and REML, for one response or a batch that shares the design."""

from .maximum import LikelihoodFit, maximise_likelihood

__all__ = ["LikelihoodFit", "maximise_likelihood"]
